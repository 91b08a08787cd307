"""The tasks, by name."""

from typing import Any

from spdnet._errors import unknown_name
from spdnet.datasets.tasks._epochs import Epochs
from spdnet.datasets.tasks._motor import Motor
from spdnet.datasets.tasks._quality import Quality
from spdnet.datasets.tasks._seizure import Seizure
from spdnet.datasets.tasks._sleep import Sleep
from spdnet.datasets.tasks._task import Task

TASKS: dict[str, Task[Any]] = {task.name: task for task in (Sleep(), Motor(), Epochs(), Quality(), Seizure())}


def task_called(name: object) -> Task[Any]:
    if not isinstance(name, str) or name not in TASKS:
        raise unknown_name("task", name, TASKS)
    return TASKS[name]
