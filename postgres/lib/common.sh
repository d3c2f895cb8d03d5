# Shared by the scripts of this folder.

here=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

# Root's home is closed to the user that runs the servers, so root's cache lies elsewhere.
if [ "$(id -u)" = 0 ]; then
    cache=${CALICO_PG_CACHE:-/var/cache/calico-postgres}
else
    cache=${CALICO_PG_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/calico-postgres}
fi
cache=$(realpath --canonicalize-missing "$cache")

say() { echo "$(basename "$0"): $*" >&2; }
die() { say "$@"; exit 1; }

# Prints the comment at the top of the calling script.
usage() {
    sed -n '2,/^[^#]/s/^# \{0,1\}//p' "$0" >&2
    exit "$1"
}

# Runs a command with its output in a log file, of which the end is shown if it fails.
logged() {
    local log=$1
    shift
    "$@" >> "$log" 2>&1 || { tail -n 40 "$log" | cut -c -300 >&2; die "failed; the whole log is $log"; }
}

# PostgreSQL refuses to run as root, so root runs it as nobody.
unprivileged() {
    if [ "$(id -u)" = 0 ]; then
        setpriv --reuid=nobody --regid="$(id -g nobody)" --clear-groups env HOME=/nonexistent "$@"
    else
        "$@"
    fi
}

# Installs those of the given Debian packages that are missing.
need_packages() {
    command -v dpkg > /dev/null || return 0
    dpkg --status "$@" > /dev/null 2>&1 && return 0
    [ "$(id -u)" = 0 ] || die "some packages are missing. Run: sudo apt-get install $*"
    apt-get update --quiet >&2
    apt-get install --quiet --yes --no-install-recommends "$@" >&2
}
