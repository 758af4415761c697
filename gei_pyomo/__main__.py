"""The program `gei`."""

import atexit
import gc

from gei_pyomo.cli.main import main as commands


def main() -> None:
    # The libraries' objects live as long as the process, and searching them for garbage takes a fifth of a short run.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    commands(prog_name="gei")


if __name__ == "__main__":
    main()
