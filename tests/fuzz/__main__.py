"""Coverage-guided fuzzing of what reads files. It is no part of the suite.

    .venv/bin/pip install atheris
    .venv/bin/python -m tests.fuzz logs -max_total_time=120

The words after the target go to libFuzzer. An input that fails is kept in the current folder; name
that file after the target to run it again, and make it a test.
"""

import sys
import tempfile
from pathlib import Path

import atheris


def main():
    from tests.fuzz.targets import TARGETS

    if len(sys.argv) < 2 or sys.argv[1] not in TARGETS:
        sys.exit(f"usage: python -m tests.fuzz {'|'.join(TARGETS)} [-FLAG=VALUE...] [FILE...]")
    target, seeds = TARGETS[sys.argv[1]]
    words = sys.argv[2:]
    with tempfile.TemporaryDirectory() as corpus:
        if all(word.startswith("-") for word in words):
            for number, seed in enumerate(seeds()):
                Path(corpus, str(number)).write_bytes(seed)
            words.append(corpus)
        atheris.Setup([sys.argv[0], "-max_len=4096", "-timeout=5", *words], target)
        atheris.Fuzz()


# Around all of it, since some readers are imported only when first needed.
with atheris.instrument_imports(include=["sshdfilter"]):
    main()
