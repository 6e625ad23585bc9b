import numpy as np
import pytest

from cosim.profiles.build import build_profile
from cosim.scenario.errors import ScenarioError
from cosim.scenario.loading import load_scenario


class Reader:
    """Builds a profile the way a run does, from a source or from the contents of a file."""

    def __init__(self, folder):
        self.folder = folder
        self.notes = ""

    def profile(self, source, key="profiles.load", names=("a",), start="09:00", step_s=60, steps=3, seed=0, **calendar):
        base = {"feeder": {"model": "ieee13"}, "inverters": "from_feeder", "seed": seed}
        time = {"start": start, "step_s": step_s, "steps": steps, **calendar}
        scenario = load_scenario(base, {"time": time, key: source})
        profile = build_profile(scenario, key, names)
        self.notes = "\n".join(profile.notes)
        return profile

    def table(self, source, steps=3, **run):
        profile = self.profile(source, steps=steps, **run)
        return np.array([profile.at(step) for step in range(steps)])

    def __call__(self, content, keys=None, **run):
        """The values by step: a list for one name, a list of lists for several."""
        path = self.folder / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        values = self.table({"file": path, **(keys or {})}, **run).round(9)
        return (values[:, 0] if values.shape[1] == 1 else values).tolist()

    def refusal(self, content, keys=None, **run):
        with pytest.raises(ScenarioError) as caught:
            self(content, keys, **run)
        assert "data.csv" in str(caught.value)
        return str(caught.value)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    return Reader(tmp_path_factory.mktemp("profiles"))
