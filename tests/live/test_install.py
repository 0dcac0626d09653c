"""Installed outside the checkout, the demo runs in a folder that holds the user's own modules."""

import shutil
import site
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest
from support.live_harness import TESTS

FILES = ["pyproject.toml", "README.md", "LICENSE"]
FOLDERS = ["crypto", "protocol", "workers", "tasks", "pipeline"]
DATA = ["dashboard/templates", "dashboard/static", "models/hnd-tiny", "server/static"]


def call(*command, **options):
    done = subprocess.run([str(word) for word in command], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    folder = tmp_path_factory.mktemp("source")
    for name in FILES:
        shutil.copy(TESTS.parent / name, folder)
    for name in FOLDERS:
        shutil.copytree(TESTS.parent / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    return folder


def install(folder, what):
    """Into a new venv, which borrows our dependencies but not the hook of our editable install."""
    venv.create(folder, symlinks=True)
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": folder}))
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    options = ["--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed", "--no-compile"]
    call(folder / "bin" / "python", "-m", "pip", "install", *options, what)
    return {path.relative_to(packages) for path in packages.glob("gkr_hnd/**/*")}


def test_from_a_wheel_and_from_git(lab, source):
    call(
        sys.executable,
        "-m",
        "pip",
        "wheel",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        source,
        cwd=lab.folder,
    )
    installed = install(lab.folder / "from-wheel", next(lab.folder.glob("*.whl")))
    modules = {path.relative_to(source) for name in FOLDERS for path in (source / name).rglob("*.py")}
    data = {path.relative_to(source) for name in DATA for path in (source / "pipeline" / name).iterdir()}
    assert {"gkr_hnd" / path for path in modules | data} <= installed

    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.com"]
    for words in (["init"], ["add", *FILES, *FOLDERS], ["commit", "--no-gpg-sign", "-m", "All"]):
        call(*git, *words)
    assert install(lab.folder / "from-git", f"git+{source.as_uri()}") == installed

    for name in ("tasks", "celeryconfig", "celery", "pipeline", "crypto"):
        (lab.folder / f"{name}.py").write_text("raise SystemExit('the user’s own module was imported')")
    (lab.folder / "tmp").mkdir()
    demo = lab.spawn(
        lab.folder / "from-git/bin/gkr-hnd", "demo", "--json", env={"TMPDIR": lab.folder / "tmp"}
    )
    outcome = demo.finish()
    assert outcome.code == 0, outcome.err
    assert (outcome.json["status"], outcome.json["tampered"]) == ("accepted", "rejected")
    assert not lab.running()
    assert not list((lab.folder / "tmp").iterdir())
