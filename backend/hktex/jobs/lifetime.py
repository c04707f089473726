"""Leave no process and no folder behind when Blender is killed."""

import os
import re
import shutil
import threading
import time
from contextlib import suppress
from pathlib import Path

import psutil

JOB_FOLDER = re.compile(r"hktex-job-(\d+)-\w+")
ABANDONED_SECONDS = 3600


def end_with_parent(parent_id: int, folder: Path) -> None:
    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            parent = psutil.Process(parent_id)
            while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.25)
        for child in psutil.Process().children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                child.kill()
        if JOB_FOLDER.fullmatch(folder.name):
            shutil.rmtree(folder, ignore_errors=True)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def sweep_abandoned(parent: Path) -> None:
    """Remove the folders of Blenders that died while no backend was there to see it."""
    for folder in parent.glob("hktex-job-*"):
        with suppress(OSError):
            owner = JOB_FOLDER.fullmatch(folder.name)
            old = time.time() - folder.stat().st_mtime > ABANDONED_SECONDS
            if owner and old and not psutil.pid_exists(int(owner[1])):
                shutil.rmtree(folder)
