"""Every example, and every snippet of the manual, runs. So does an installed copy of jaxkin."""

import csv
import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from scripts import output_of

import jaxkin as jk

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def run(*command, folder, **variables):
    environment = os.environ | {"PYTHONPATH": str(ROOT), "MPLBACKEND": "agg"} | variables
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def succeeds(*command, **options):
    result = run(*command, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def program_of(page):
    """A page's files, Python blocks and jaxkin commands, in their order, as one program."""
    steps = []
    for language, block in re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.S | re.M):
        if name := re.match(r"(?:#|//|<!--) file: (\S+).*\n", block):
            steps.append(f"open({name[1]!r}, 'w').write({block[name.end() :]!r})")
        elif language == "python":
            steps.append(block)
        elif language == "sh":
            for line in re.findall(r"^jaxkin (.*)", block.replace("\\\n", ""), re.M):
                words = shlex.split(line, comments=True)
                steps.append(f"import jaxkin.cli; assert not jaxkin.cli.main({words})")
            for line in re.findall(r"^cc .*", block, re.M) if shutil.which("cc") else ():
                steps.append(f"import subprocess; subprocess.run({shlex.split(line)}, check=True)")
    return "\n".join(steps)


def cases(paths):
    """A program of its own compiles each kind of plan anew."""
    return [
        pytest.param(
            path, id=path.stem, marks=[pytest.mark.slow] * ("jk.plan(" in path.read_text())
        )
        for path in paths
    ]


@pytest.mark.parametrize("page", cases(filter(program_of, PAGES)))
def test_snippets(page, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    (tmp_path / "page.py").write_text(program_of(page))
    output_of("page.py", tmp_path, JAXKIN_CACHE_DIR=str(tmp_path / "cache"))
    if page.parent.name == "tutorials":
        for name in re.findall(r"\]\(\.\./images/(.*?)\)", page.read_text()):
            assert (tmp_path / name).stat().st_size
            if os.environ.get("JAXKIN_RENEW_PICTURES"):
                shutil.copy(tmp_path / name, ROOT / "docs" / "images")


@pytest.mark.parametrize("script", cases(sorted((ROOT / "examples").glob("*.py"))))
def test_examples(script, tmp_path):
    assert output_of(script, tmp_path)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text()
    assert not [name for name in jk.__all__ if not re.search(rf"`{name}\b", text)]


def test_importing_changes_no_setting_and_loads_no_extra(tmp_path):
    program = (
        "import sys, jax; before = dict(jax.config.values); import jaxkin\n"
        "assert all(jax.config.values[key] == value for key, value in before.items())\n"
        "assert not {'mujoco', 'xacro', 'matplotlib', 'plotly'} & set(sys.modules)"
    )
    succeeds(sys.executable, "-c", program, folder=tmp_path)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_does_the_main_job(source, tmp_path):
    """From a wheel without the extras, and from a git URL with them."""
    copy, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "jaxkin", copy / "jaxkin", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        succeeds(sys.executable, "-m", "build", "--wheel", "--no-isolation", folder=copy)
        origin = next((copy / "dist").glob("*.whl"))
    else:
        author = "-c", "user.name=jaxkin", "-c", "user.email=jaxkin@localhost"
        for command in (["init"], ["add", "."], [*author, "commit", "-m", "Copy"]):
            succeeds("git", *command, folder=copy)
        origin = f"git+{copy.as_uri()}"
    offline = "--no-deps", "--no-index", "--no-build-isolation"
    pip = sys.executable, "-m", "pip", "install", *offline, "--target", site, origin
    succeeds(*pip, folder=tmp_path, PYTHONPATH="")

    # With -S, Python finds only this copy and the dependencies that are linked beside it.
    hidden = "jaxkin|__editable__" + "|mujoco|xacro|matplotlib|plotly" * (source == "wheel")
    for package in Path(sysconfig.get_path("purelib")).iterdir():
        if not re.match(hidden, package.name) and not (site / package.name).exists():
            (site / package.name).symlink_to(package)
    command = sys.executable, "-S", site / "bin" / "jaxkin", "eval", "delta"
    command += ROOT / "examples" / "delta_log.csv", "--frame", "platform", "-o", "out.csv"
    options = {"folder": tmp_path, "PYTHONPATH": str(site), "JAXKIN_CACHE_DIR": "off"}
    options["JAXKIN_BACKEND"] = "native"
    if source == "wheel":
        refused = run(*command, "--plot", "out.png", **options)
        assert refused.returncode == 2 and ".[plot]" in refused.stderr
        succeeds(*command, **options)
    else:
        succeeds(*command, "--plot", "out.png", **options)
        assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
    with open(tmp_path / "out.csv") as table:
        assert all(-0.8 < float(row["z"]) < -0.3 for row in csv.DictReader(table))
