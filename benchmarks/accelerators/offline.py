"""Running the TPU compiler where it cannot reach a network.

Left alone, the TPU library asks a cloud's metadata server which hardware it is on. These settings
tell it instead, and an empty network namespace makes sure that nothing is sent.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

SETTINGS = {
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
    "JAX_PLATFORMS": "cpu",
}
# Only root may make a network namespace, so anyone else needs a user namespace around it.
_UNSHARE_OPTIONS = (["--net"], ["--map-root-user", "--net"])
_NETWORK = Path("/proc/self/net")
_REFUSAL = (
    "The TPU compiler is loaded only in an empty network namespace, because it would otherwise "
    "contact a cloud's metadata server. {reason} Use Linux with util-linux's unshare, as root or "
    "with user namespaces allowed. In a container, that may need --cap-add SYS_ADMIN."
)


def run_offline(command: list[str]) -> int:
    """Run a command with the settings and without a network, and return its exit status."""
    unshare = shutil.which("unshare")
    if unshare is None:
        sys.exit(_REFUSAL.format(reason="There is no unshare command here."))
    for options in _UNSHARE_OPTIONS:
        trial = subprocess.run([unshare, *options, "true"], capture_output=True, text=True)
        if trial.returncode == 0:
            return subprocess.call([unshare, *options, *command], env=os.environ | SETTINGS)
    sys.exit(_REFUSAL.format(reason=f"Making one failed ({trial.stderr.strip()})."))


def require_offline() -> None:
    """Stop unless this process has the settings, and no address or route."""
    has_settings = all(os.environ.get(name) == value for name, value in SETTINGS.items())
    if not (has_settings and _has_no_network()):
        reason = "This process is not in one: start it with `make bench-accelerators`."
        sys.exit(_REFUSAL.format(reason=reason))


def _has_no_network() -> bool:
    """Whether Linux lists no IPv4 or IPv6 address, not even the loopback's, and no IPv4 route."""
    ipv4, ipv6 = _NETWORK / "fib_trie", _NETWORK / "if_inet6"
    has_ipv6 = ipv6.exists() and ipv6.read_text().strip()
    return ipv4.exists() and "|--" not in ipv4.read_text() and not has_ipv6
