from hypothesis import Phase, settings

# Shrinking a failure takes minutes, and the examples are small as they come.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    phases=[Phase.explicit, Phase.generate],
)
settings.load_profile("seeded")
