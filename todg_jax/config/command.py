"""What the commands share: arguments, help, short errors and the compilation cache."""

import argparse
import atexit
import contextlib
import gc
import os
import sys
from collections.abc import Callable
from pathlib import Path

import jax

from todg_jax.specs.keys import conf_dir


def cache_compilations() -> None:
    """Keep compiled programs between commands, unless the user has chosen a place already."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(OSError, RuntimeError):
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "todg-jax"
            folder.mkdir(parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


class _Parser(argparse.ArgumentParser):
    """A parser whose help ends with the packaged names, which are read only if it is asked for."""

    def format_help(self) -> str:
        from todg_jax.config.suggestions import packaged_names

        return f"{super().format_help()}\n{packaged_names()}\n"


def _parser(name: str, description: str) -> argparse.ArgumentParser:
    # Hydra's own parser is not used: it fails on Python 3.14, and it would start one process for
    # each point of a sweep.
    defaults = (conf_dir() / f"{name}.yaml").read_text(encoding="utf-8")
    parser = _Parser(
        prog=f"python -m todg_jax.{name}",
        description=description,
        epilog=f"keys and their defaults:\n\n{defaults}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("overrides", nargs="*", metavar="KEY=VALUE", help="in Hydra's syntax")
    add("-m", "--multirun", action="store_true", help="accepted; lists sweep with or without it")
    add("-cp", "--config-path", metavar="DIR", help="folder of your own config file")
    add("-cn", "--config-name", metavar="NAME", help="that file's name (default: config)")
    add("-cd", "--config-dir", metavar="DIR", help="folder with more scenario/ and policy/ files")
    return parser


def run_command(
    name: str, description: str, main: Callable[[argparse.Namespace], int | None]
) -> None:
    """Run `main`, and exit with a line or two instead of a traceback if the input is at fault."""
    arguments = _parser(name, description).parse_intermixed_args()
    backends = [text for text in arguments.overrides if text.lstrip("+").startswith("backend=")]
    if backends and backends[-1].endswith("=serial"):
        # JAX would otherwise open every GPU when it starts, even if it then used none.
        jax.config.update("jax_platforms", "cpu")
    cache_compilations()
    # Tracing and plotting make many objects and little garbage, so it is seldom worth a search.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    try:
        sys.exit(main(arguments))
    except KeyboardInterrupt:
        print(
            "\ninterrupted; what is finished is kept; a sweep or training continues if run again",
            file=sys.stderr,
            flush=True,
        )
        # Finalising the interpreter under a thread that is still inside XLA would abort it.
        os._exit(130)
    except (ValueError, OSError) as error:
        if os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        remedy = "; finished chunks are kept, so mend this and run the command again"
        sys.exit(f"error: {error}{remedy if isinstance(error, OSError) else ''}")
