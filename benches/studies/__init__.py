"""The studies of `accuracy.py`.

Each yields, for each replicate, labelled results with the true values beside them.
"""

SAMPLED, UNSAMPLED = 60, 15
AREAS = SAMPLED + UNSAMPLED
