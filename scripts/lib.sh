# shellcheck shell=bash
# What the other scripts share. Source it; it changes to the project's root.

cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit 1
PATH=$PATH:/usr/local/go/bin:/usr/sbin:/sbin

die() {
  echo "$(basename "$0"): $*" >&2
  exit 1
}

as_root() {
  if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

# become_root ARG... runs the calling script again with sudo, unless it is root's.
become_root() {
  [ "$(id -u)" != 0 ] || return 0
  exec sudo env "PATH=$PATH" "CI=${CI:-}" "HMETER_CORPUS=${HMETER_CORPUS:-}" "$PWD/scripts/$(basename "$0")" "$@"
}

# need_debian PACKAGE... installs those that are missing.
need_debian() {
  if ! command -v apt-get >/dev/null; then
    echo "$(basename "$0"): this is not Debian, so see to these packages yourself: $*" >&2
    return
  fi
  local package missing=()
  for package in "$@"; do
    dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
  done
  [ ${#missing[@]} -gt 0 ] || return 0
  echo "$(basename "$0"): installing ${missing[*]}" >&2
  # The tests and the linters may both be installing.
  local turn=(flock /var/lib/apt/lists)
  as_root "${turn[@]}" apt-get update -qq
  as_root "${turn[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# go_tool NAME installs a pinned program beside Go's build cache, and prints its path.
go_tool() {
  local package
  case $1 in
    apidiff) package=golang.org/x/exp/cmd/apidiff@v0.0.0-20261211212107-2c960c75c82f ;;
    golangci-lint) package=github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0 ;;
    nfpm) package=github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.46.3 ;;
  esac
  local dir
  dir=$(dirname "$(go env GOCACHE)")/hmeter-tools/${package#*@}
  [ -x "$dir/$1" ] || CGO_ENABLED=0 GOFLAGS=-race=false GOBIN=$dir go install -ldflags='-s -w' -gcflags='all=-l -dwarf=false' "$package" || return
  echo "$dir/$1"
}

# need_compilers sees to Go and a C compiler. Go 1.21 and later fetch the
# version that go.mod asks for.
need_compilers() {
  local go=''
  command -v go >/dev/null || go=yes
  if [ -n "$go" ] || ! command -v cc >/dev/null; then
    if command -v apt-get >/dev/null; then
      need_debian gcc libc6-dev ca-certificates ${go:+golang-go}
    elif command -v dnf >/dev/null; then
      as_root dnf install -y gcc ${go:+golang}
    elif command -v pacman >/dev/null; then
      as_root pacman -S --needed --noconfirm gcc ${go:+go}
    elif command -v apk >/dev/null; then
      as_root apk add gcc musl-dev ${go:+go}
    elif command -v brew >/dev/null; then
      brew install go
    fi
  fi
  command -v cc >/dev/null || die "a C compiler is missing; install gcc, or on macOS run xcode-select --install"
  export CGO_ENABLED=1
  go list -m >/dev/null 2>&1 || export GOTOOLCHAIN=auto
  go list -m >/dev/null 2>&1 || die "this needs Go $(sed -n 's/^go //p' go.mod) or later; get it from https://go.dev/dl"
}
