"""What learning the structure and certifying each point cost, against 0.2.0, which did neither.

Both compute the regime maps of the benchmark `equations`, in turns and in CPU seconds.
"""

import copy
import tempfile

from .equations import typed_maps
from .release import here_and_released

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for title, study in typed_maps():
            small = copy.deepcopy(study)
            for axis in small["design"]["grid"].values():
                axis["steps"] = 24
            now, before = here_and_released(study, small, folder, turns=3)
            print(f"{title}: {now:.3g} s against {before:.3g} s, {now / before:.2f} times as long")
