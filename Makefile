PYTHON ?= python3
BIN := .venv/bin
# The tests start hundreds of programs, and each would compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo quick test test-opencv4 check bench papers

demo: .venv/installed-demo
	$(BIN)/kinself demo

quick: .venv/installed-dev
	$(BIN)/pytest -q -n 2 -m "not slow"

test: .venv/installed-dev
	@sh .ci/system-packages
	$(BIN)/pytest -q -n 2

# LeRobot needs OpenCV 4, while an install of kinself alone gets 5.
OPENCV4 := PYTHONPATH=$(CURDIR)/.venv/opencv4
test-opencv4: .venv/installed-dev .venv/opencv4
	$(OPENCV4) $(BIN)/python -c 'import cv2; assert cv2.__version__.startswith("4."), cv2.__version__'
	$(OPENCV4) $(BIN)/pytest -q -n 2 tests/devices/camera tests/objects tests/perception/test_intrinsics.py

check: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed-dev .venv/installed-bench
	$(BIN)/python -m benchmarks

papers: .venv/installed-dev
	$(BIN)/python -m benchmarks.papers

.venv/opencv4: | .venv/installed-dev
	$(BIN)/pip install --quiet --no-deps --target $@ 'opencv-python-headless<5'

.venv/installed-%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
