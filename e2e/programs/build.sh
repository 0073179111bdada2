#!/usr/bin/env bash
# Gets the programs of the named modules of this folder, and links them into the cache's bin folder.
# They are built from Go source, or with micromamba taken from the packages in a module's conda-forge.txt.
# Either is done once for each content of the module's files.
# shellcheck source=e2e/cluster/settings.sh
source "$(dirname "$0")/../cluster/settings.sh"
here=$e2e/programs

# from_source MODULE FOLDER
from_source() {
  local flags="-s -w" version minor package
  command -v go >/dev/null || die "building $1 needs Go 1.21 or later, which is not on PATH"
  say "building $1 from source"
  if [ "$1" = kubernetes ]; then
    version=$(awk '$1 == "k8s.io/kubernetes" { print $2 }' "$here/$1/go.mod")
    minor=${version#v1.}
    for package in k8s.io/component-base/version k8s.io/client-go/pkg/version; do
      flags+=" -X $package.gitVersion=$version -X $package.gitMajor=1 -X $package.gitMinor=${minor%.*}"
    done
  fi
  # The compiler is faster when it collects less garbage, and makes no debug information for the linker to drop.
  CGO_ENABLED=0 GOGC=400 go build -C "$here/$1" -trimpath -buildvcs=false -gcflags all=-dwarf=false \
    -ldflags "$flags" -o "$2/" tool
}

# from_conda MODULE FOLDER
from_conda() {
  say "installing $1 from conda-forge"
  MAMBA_REGISTER_ENVS=false micromamba create --quiet --yes --no-deps --override-channels --channel conda-forge \
    --root-prefix "$2/root" --prefix "$2/env" --file "$here/$1/conda-forge.txt" >&2 ||
    die "micromamba could not install $1; with GEMEL_PROGRAMS=source it is built with Go"
  mv "$2"/env/bin/* "$2/"
  rm -r "$2/env" "$2/root"
}

case ${GEMEL_PROGRAMS:-} in
  source | conda) wanted=$GEMEL_PROGRAMS ;;
  '') if command -v micromamba >/dev/null; then wanted=conda; else wanted=source; fi ;;
  *) die "GEMEL_PROGRAMS is '$GEMEL_PROGRAMS'; set it to 'source' or 'conda', or unset it" ;;
esac

mkdir -p "$cache/bin" "$cache/programs"
for module in "$@"; do
  if [ -f "$here/$module/conda-forge.txt" ]; then origin=$wanted; else origin=source; fi
  out=$cache/programs/$module-$origin-$(cat "$here/$module"/* | sha256sum | cut -c1-16)
  # Whoever comes second waits for the first one's result.
  exec {lock}>"$cache/programs/$module.lock"
  flock "$lock"
  if [ ! -d "$out" ]; then
    rm -rf "$out.part"
    mkdir "$out.part"
    "from_$origin" "$module" "$out.part"
    mv "$out.part" "$out"
  fi
  ln -sf "$out"/* "$cache/bin/"
  exec {lock}>&-
done
