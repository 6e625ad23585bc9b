"""A scenario as a Gymnasium environment: ``gymnasium.make("cosim.gym:EemCosim-v0", scenario=...)``."""

try:
    import gymnasium
except ModuleNotFoundError as error:
    raise ModuleNotFoundError('cosim.gym needs Gymnasium; in a clone, run pip install ".[gym]"') from error

gymnasium.register("EemCosim-v0", entry_point="cosim.gym.environment:EemCosimEnv")
