"""Every bound and wait, each with its reason, in a module for those who must agree on it.

| Module | Who must agree | To change one |
|---|---|---|
| `enclave` | Every enclave of one build | Build and admit a new image |
| `agreed` | All replicas | Add a protocol version |
| `links` | The two ends of a link | Raise the receiver's first |
| `replica`, `client`, `connections`, `gateway`, `tools` | Nobody | Edit it |

Code reads each as `limits.NAME` where it is used, so that the simulator can shrink it for a run.
"""

from fides_bft.limits.agreed import *  # noqa: F403
from fides_bft.limits.client import *  # noqa: F403
from fides_bft.limits.connections import *  # noqa: F403
from fides_bft.limits.enclave import *  # noqa: F403
from fides_bft.limits.gateway import *  # noqa: F403
from fides_bft.limits.links import *  # noqa: F403
from fides_bft.limits.replica import *  # noqa: F403
from fides_bft.limits.tools import *  # noqa: F403
