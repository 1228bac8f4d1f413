"""Job files: inputs, a chain of the API's own calls, and outputs."""
