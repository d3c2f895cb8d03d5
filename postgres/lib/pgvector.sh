# Building pgvector, with or without Calico, for any server.

newest_pgvector() { newest_source pgvector '0.8.*' sid forky trixie; }

# Sets $pgvector to a folder of sources unless it names one already, and $extension to their version.
# A version with published holes is refused unless $allow_insecure is set.
choose_pgvector() {
    [ -n "$pgvector" ] || pgvector=$(newest_pgvector)
    extension=$(sed -n 's/^EXTVERSION = //p' "$pgvector/Makefile" 2> /dev/null || true)
    [ -n "$extension" ] || die "$pgvector is not the source of pgvector"
    local cure="Give the source of 0.8.7 or a later 0.8 release with --pgvector" holes
    case $extension in
        0.8.[01]) holes="can leak other relations' data (CVE-2026-3172) and corrupt an HNSW index" ;;
        0.8.2) holes="can corrupt an HNSW index and overflow a buffer in IVFFlat builds" ;;
        0.8.[3-6]) holes="can overflow a buffer in IVFFlat builds" ;;
        0.8.[1-9]*([0-9])) return ;;
        *) die "Calico's patches are not for pgvector $extension. $cure." ;;
    esac
    [ -n "$allow_insecure" ] || die "pgvector $extension is insecure: it $holes. $cure, or accept that with --allow-insecure."
    say "warning: pgvector $extension $holes"
}

# Builds one of our crates as $cache/cargo/postgres/libcalico_NAME.a.
build_library() {
    command -v cargo > /dev/null || die "building needs Rust, and cargo is not on the path"
    (cd "$here/.." && logged "$log" cargo rustc --locked --package "calico-$1" --profile postgres \
        --crate-type staticlib --target-dir "$cache/cargo")
}

# Runs pgvector's make in the tree $1, for the server of the pg_config $2.
make_pgvector() {
    local tree=$1 config=$2 compiler flag flags=''
    shift 2
    # A packaged server may name compilers that only its packager had. Bitcode for JIT needs one.
    compiler=$("$config" --cc)
    if [ -n "${CC:-}" ] || ! command -v "${compiler%% *}" > /dev/null; then
        compiler=${CC:-cc}
        for flag in $("$config" --cflags); do
            [[ $flag = -W* ]] && ! $compiler "$flag" -E -x c /dev/null > /dev/null 2>&1 || flags+=" $flag"
        done
        # A server that was built on an old glibc includes a header that has since been merged away.
        mkdir -p "$tree/fallback"
        : > "$tree/fallback/xlocale.h"
        flags+=" -idirafter fallback"
    fi
    # pgvector's own default is -march=native, which would tie the build to this machine.
    logged "$log" make --directory "$tree" --jobs "$(nproc)" PG_CONFIG="$config" CC="$compiler" \
        ${flags:+CFLAGS="$flags"} with_llvm=no OPTFLAGS="${pgvector_flags:-}" "$@"
}

# Builds the chosen pgvector afresh in the tree $1, for the pg_config $2. $3 is calico or stock.
build_pgvector() {
    local tree=$1 config=$2 patches=()
    [[ $extension != 0.8.0 || $("$config" --version) = "PostgreSQL 17"* ]] ||
        patches+=("$here"/patches/pgvector-0.8.0/*.patch)
    [ "$3" = stock ] || patches+=("$here"/patches/pgvector/*.patch)
    rm -rf "$tree"
    prepare "$pgvector" "$tree" "pgvector $extension" "${patches[@]}"
    if [ "$3" = calico ]; then
        build_library pgvector
        cp "$here"/pgvector/* "$cache/cargo/postgres/libcalico_pgvector.a" "$tree/src"
    fi
    make_pgvector "$tree" "$config"
}
