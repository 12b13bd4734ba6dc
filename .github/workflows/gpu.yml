name: GPU
on: workflow_dispatch
permissions:
  contents: read
jobs:
  gpu:
    runs-on: [self-hosted, linux, gpu]
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v4
      - run: python3 -m venv .venv-gpu && .venv-gpu/bin/pip install ".[torch-cuda,jax-cuda,cupy-cuda]"
      - run: PYTHON=.venv-gpu/bin/python ci/gpu
      - uses: actions/upload-artifact@v4
        if: always()
        with:
          name: gpu-check
          path: bench/results/gpu
