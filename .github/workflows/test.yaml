name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 180
    env:
      GEMEL_CACHE: /mnt/gemel
      GEMEL_ENGINE: running
      RUSTUP_TOOLCHAIN: "1.95"
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-go@v5
        with:
          go-version-file: e2e/programs/kubernetes/go.mod
          cache: false
      - name: Install Rust
        run: rustup toolchain install "$RUSTUP_TOOLCHAIN" --profile minimal --component clippy,rustfmt
      - name: Make room for five nodes
        run: |
          sudo rm -rf /usr/local/lib/android /usr/share/dotnet
          sudo install -d -o "$USER" "$GEMEL_CACHE"
          sudo sysctl fs.inotify.max_user_instances=1024 fs.inotify.max_user_watches=1048576
          sudo modprobe --all fuse loop xfs
      - uses: actions/cache@v4
        with:
          path: ${{ env.GEMEL_CACHE }}/programs
          key: programs-${{ hashFiles('e2e/programs/**') }}
      # The node plugin's tests mount filesystems. The runner's home has the toolchain.
      - name: Lint, and test without and with a kind cluster
        run: sudo --preserve-env env "PATH=$PATH" "HOME=$HOME" bash .ci/run
      # Only root can read some of them, and an artifact cannot hold all of their names.
      - name: Pack the logs
        if: failure()
        run: sudo tar --create --gzip --ignore-failed-read --file logs.tar.gz e2e/logs "$GEMEL_CACHE/prepare.log"
      - uses: actions/upload-artifact@v4
        if: failure()
        with:
          name: logs
          path: logs.tar.gz
