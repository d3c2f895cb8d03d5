# Getting and patching the upstream sources.

# Unpacks the upstream tarball of the Debian source package $1 in the suite $2, as
# $cache/sources/PACKAGE-VERSION. It fails unless the version matches the pattern $3.
# apt works on private lists here, so the system's set-up is untouched.
download() {
    local package=$1 suite=$2 pattern=$3 apt=$cache/apt archive version
    local options=(--quiet -o Dir::Etc::sourcelist="$apt/list" -o Dir::Etc::sourceparts=-
        -o Dir::State::lists="$apt/lists" -o Dir::Cache="$apt/cache")
    archive=$(apt-get update --print-uris | sed -n "s|^'\(.*/debian\)/dists/.*|\1|p" | sed -n 1p)
    [ -n "$archive" ] || { echo "apt knows no Debian archive"; return 1; }
    rm -rf "$apt/download"
    mkdir -p "$apt/lists/partial" "$apt/cache" "$apt/download/source"
    echo "deb-src [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $archive $suite main" > "$apt/list"
    cd "$apt/download" && apt-get "${options[@]}" update --no-list-cleanup || return
    version=$(apt-get "${options[@]}" source --print-uris "$package" | sed -n "s/^'.*' ${package}_\(.*\)\.orig\.tar\.[a-z0-9]* .*/\1/p")
    [[ $version = $pattern ]] || { echo "$suite has $package ${version:-in no version}"; return 1; }
    [ ! -d "$cache/sources/$package-$version" ] || return 0
    apt-get "${options[@]}" source --download-only "$package" &&
        tar --extract --no-same-owner --strip-components 1 --directory source --file ./*.orig.tar.@(gz|bz2|xz) &&
        mv source "$cache/sources/$package-$version"
}

# Prints the folder of the newest source of the package $1 whose version matches the pattern $2.
# It comes from the first of the Debian suites that follow to have one, or from an earlier download.
newest_source() (
    local package=$1 pattern=$2 suite newest
    shift 2
    mkdir -p "$cache/sources"
    exec 7> "$cache/download.lock"
    flock 7
    : > "$cache/download.log"
    for suite; do
        (download "$package" "$suite" "$pattern") >> "$cache/download.log" 2>&1 && break
        say "Debian $suite gave no source of $package"
    done
    newest=$(compgen -G "$cache/sources/$package-$pattern" | sort --version-sort | tail -n 1)
    [ -n "$newest" ] ||
        die "cannot get $package through apt (see $cache/download.log). Give the sources with --postgres and --pgvector."
    echo "$newest"
)

newest_postgres() { newest_source postgresql-18 '18.*' forky sid; }

# Brings the build tree $2 in step with the sources in $1 and the patches that follow. The sources
# are not changed, and files that stay the same keep their times, so make does the least work.
prepare() {
    local source=$1 tree=$2 name=$3 patch output
    shift 3
    rm -rf "$tree.new"
    mkdir -p "$tree"
    rsync --recursive --links --perms --exclude .git --exclude '*.o' --exclude '*.so' --exclude '*.bc' \
        "$source/" "$tree.new"
    for patch in "$@"; do
        output=$(patch --directory "$tree.new" --strip 1 --fuzz 0 --forward --batch \
            --no-backup-if-mismatch < "$patch" 2>&1) ||
            die "$(basename "$patch") does not apply to $name, so nothing was built:"$'\n'"$output"
    done
    rsync --recursive --links --perms --checksum "$tree.new/" "$tree"
    rm -rf "$tree.new"
}
