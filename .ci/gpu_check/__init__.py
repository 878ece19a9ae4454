"""The check that `.ci/gpu` runs. All that touches the card runs in other processes, which may hang or crash."""
