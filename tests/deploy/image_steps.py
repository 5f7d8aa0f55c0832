"""The steps of the Dockerfile, run without a container. They download, so `make test` leaves them out."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from tests.deploy.examples import DOCKERFILE, ROOT, lines_after


def test_the_install_steps_give_a_working_program(tmp_path):
    def moved(word):
        return re.sub(r"/(?=src|opt|tmp)", f"{tmp_path}/", word)

    for *sources, target in lines_after(DOCKERFILE, "COPY "):
        Path(moved(target)).mkdir(parents=True)
        for source in sources:
            if (ROOT / source).is_dir():
                shutil.copytree(ROOT / source, moved(target), dirs_exist_ok=True)
            else:
                shutil.copy(ROOT / source, moved(target))
    for program, *words in lines_after(DOCKERFILE, "RUN "):
        subprocess.run(
            [sys.executable if program == "python" else moved(program), *map(moved, words)], check=True
        )

    (settings,) = lines_after(DOCKERFILE, "ENV ")
    variables = dict(moved(setting).replace("$PATH", os.defpath).split("=") for setting in settings)
    demo = subprocess.check_output(["dask-coarsen", "demo"], env=variables, cwd=tmp_path, text=True)
    assert "within their bounds" in demo
    assert list(Path(variables["NUMBA_CACHE_DIR"]).rglob("*.nbi"))
    for command in (["dask", "scheduler", "--help"], ["python", "-c", "import obstore"]):
        subprocess.run(command, env=variables, cwd=tmp_path, check=True)
