"""Folds on the workers of a Dask scheduler, which share the data and the run folder with the client."""

import json
import threading
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

from spdnet._errors import InputError
from spdnet.evaluation._config import Config
from spdnet.evaluation._display import Display
from spdnet.evaluation._jobs import finish_fold, pretrained
from spdnet.evaluation._plan import Plan, make_plan
from spdnet.evaluation._run_folder import RunFolder
from spdnet.training._learner import unreported

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_SECONDS = 10
_ONE_AT_A_TIME = threading.Lock()  # The threads of a worker would share torch's random generator.


@contextmanager
def connected(address: str) -> Iterator["Client"]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs Dask. In a clone of spdnet: pip install ".[cluster]"') from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler {address}: {error}. Give the address that `dask scheduler` prints."
        ) from None
    with client:
        yield client


def run_on_workers(client: "Client", plan: Plan, folder: RunFolder, display: Display) -> None:
    from concurrent.futures import CancelledError

    from distributed import KilledWorker, as_completed

    jobs = [(label, number) for label in plan.arms for number in range(len(plan.split.folds))]
    if not client.nthreads():
        display.say(["The scheduler has no workers yet. Waiting for one."])
    run = json.dumps(plan.config.dump()), str(folder.path.resolve()), uuid.uuid4().hex
    futures = [client.submit(_work, *run, *job, pure=False) for job in jobs]
    with display.progress(f"{len(jobs)} folds on Dask") as progress:
        try:
            for done, future in enumerate(as_completed(futures, loop=client.loop), start=1):
                display.say(future.result())
                progress(done / len(jobs))
        except KilledWorker:
            raise InputError(
                "Several Dask workers died on one fold. Give them more memory, and repeat the command."
            ) from None
        except (CancelledError, OSError) as error:
            raise InputError(f"The Dask cluster failed: {error}. The same command resumes the run.") from None


@lru_cache(maxsize=1)
def _plan(settings: str, submission: str) -> Plan:
    """Made anew for each ``submission``, as the data may change while a worker lives."""
    return make_plan(Config.resolve(json.loads(settings)), Display(verbose=False))


def _work(settings: str, out: str, submission: str, label: str, number: int) -> Sequence[str]:
    """Finish a fold, and return the notes for the client to show."""
    if not Path(out, "config.yaml").exists():
        raise InputError(f"A Dask worker cannot see {out}. Put --out on a file system that all share.")
    notes: list[str] = []
    with _ONE_AT_A_TIME:
        plan = _plan(settings, submission)
        folder = RunFolder(Path(out), plan.config, notes.append)
        folder.start(plan)
        start = pretrained(plan, folder, label, Display(verbose=False))
        finish_fold(plan, folder, label, number, start, unreported)
    return notes
