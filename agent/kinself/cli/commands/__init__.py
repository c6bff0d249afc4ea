"""The commands of `kinself`, by subject. `cli.app` gathers them."""
