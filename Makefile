# See docs/installation.md.
#   make setup [ROUTE=packages|conda|source] [PYTHON=python3.12]
#   make run [RANKS=4]

.PHONY: setup run lint test test-long test-slurm test-hosts bench

setup:
	@bash scripts/setup.sh $(ROUTE)

run: setup
	bash scripts/launch.sh .venv/bin/python -m mgsim input/soliton_3d.toml --overwrite
	.venv/bin/python -m mgsim plot output/soliton_3d

lint: setup
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

# Some tests start mpirun, and must find the one that the libraries were built for. They run by
# themselves, since ranks that share a core are a hundred times slower beside other work.
test: lint
	PATH="$$PWD/.venv/bin:$$PATH" .venv/bin/python -m pytest -n 2 --dist worksteal -m "not long" --ignore tests/parallel
	PATH="$$PWD/.venv/bin:$$PATH" .venv/bin/python -m pytest tests/parallel

test-long: setup
	PATH="$$PWD/.venv/bin:$$PATH" .venv/bin/python -m pytest tests/long --ignore tests/long/test_slurm.py --ignore tests/long/test_hosts.py
	PATH="$$PWD/.venv/bin:$$PATH" .venv/bin/python -m pytest -m long

test-slurm: setup
	bash scripts/slurm.sh .venv/bin/python -m pytest tests/long/test_slurm.py

test-hosts: setup
	bash scripts/hosts.sh .venv/bin/python -m pytest tests/long/test_hosts.py

# Rewrites the tables in docs/performance.md, docs/scaling.md and the README.
bench: setup .venv-peers/installed
	.venv/bin/python -m benchmarks.compare --write
	.venv/bin/python -m benchmarks.compare transport --write
	RANKS=2 bash scripts/launch.sh .venv/bin/python -m benchmarks.targets --write
	RANKS=2 bash scripts/launch.sh .venv/bin/python -m benchmarks.transposes --write
	.venv/bin/python -m benchmarks.transforms --write
	.venv/bin/python -m benchmarks.start --write
	.venv/bin/python -m benchmarks.memory --write
	.venv/bin/python -m benchmarks.study --write
	.venv/bin/python -m benchmarks.flames --write
	.venv/bin/python -m benchmarks.implicit --write
	.venv/bin/python -m benchmarks.transport --write
	.venv/bin/python -m benchmarks.sensors --write
	.venv/bin/python -m benchmarks.branches --write
	.venv/bin/python -m benchmarks.steady --write
	.venv/bin/python -m benchmarks.scaling --write

.venv-peers/installed: benchmarks/peers/requirements.txt | setup
	bash benchmarks/peers/install.sh
