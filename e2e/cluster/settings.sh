# shellcheck shell=bash disable=SC2034
# Names and places that the scripts agree on, and the way into the test cluster. Sourced.
set -euo pipefail

e2e=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
cache=${GEMEL_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/gemel}
# Exists from `up` to `down`.
state=$cache/cluster
# The name of the kind cluster, and of the private engine's cgroup.
cluster=gemel-e2e

say() { printf '[%(%T)T] %s\n' -1 "$*" >&2; }

die() {
  echo "$(basename "$0"): $*" >&2
  exit 1
}

# await SECONDS COMMAND...: fails if the command has not succeeded by then.
await() {
  local deadline=$((SECONDS + $1))
  until "${@:2}" >/dev/null 2>&1; do
    ((SECONDS < deadline)) || return 1
    sleep 0.2
  done
}

# Prints which engine a new cluster gets: `running` or `private`.
engine_choice() {
  case ${GEMEL_ENGINE:-} in
    running | private) echo "$GEMEL_ENGINE" ;;
    '') if docker info >/dev/null 2>&1; then echo running; else echo private; fi ;;
    *) die "GEMEL_ENGINE is '$GEMEL_ENGINE'; set it to 'running' or 'private', or unset it" ;;
  esac
}

has_private_engine() { [ -d "$state/engine" ]; }

# Prints the id of the process that holds the private engine's namespaces, and fails if it has ended.
engine_pid() {
  local pid
  pid=$(cat "$state/engine/pid" 2>/dev/null) || return 1
  # An id outlives its process, and may be another's by now.
  grep -qszF "$state/engine" "/proc/$pid/cmdline" && echo "$pid"
}

is_up() {
  if has_private_engine; then
    engine_pid >/dev/null
  else
    [ -d "$state" ] && inside kind get clusters 2>/dev/null | grep -x "$cluster" >/dev/null
  fi
}

# Runs a command with the test cluster's programs, kubeconfig, engine and network.
inside() {
  local pid variables=(
    PATH="$state/bin:$cache/bin:$PATH" KUBECONFIG="$state/kubeconfig" GEMEL_E2E_KUBECONFIG="$state/kubeconfig"
    KUBECACHEDIR="$state/kubectl" KIND_EXPERIMENTAL_PROVIDER=docker
  )
  if has_private_engine; then
    pid=$(engine_pid) || die "the private engine has ended; run e2e/down, then e2e/up"
    # No proxy can be reached from there, and kind would hand these on to its nodes.
    nsenter --target "$pid" --net -- env -u HTTP_PROXY -u HTTPS_PROXY -u http_proxy -u https_proxy \
      -u DOCKER_CONTEXT -u DOCKER_TLS_VERIFY DOCKER_HOST="unix://$state/engine/docker.sock" \
      DOCKER_CONFIG="$state/engine/client" "${variables[@]}" "$@"
  else
    env "${variables[@]}" "$@"
  fi
}
