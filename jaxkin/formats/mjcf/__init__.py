"""MJCF, compiled by MuJoCo itself. Only `model` and `state` can be imported without it."""
