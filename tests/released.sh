# shellcheck shell=bash
# Builds and checks the last release, from git history, for the tests in tests/e2e/released.
# To be sourced in the checkout's root.

readonly released_commit=7406bb61ab67b881eb39aae534a5cd3113c1c655 # pmr 0.2.0
readonly released_dir=$PWD/target/released/$released_commit
export PMR_RELEASED_BINARY=$released_dir/pmr

# extract_release FOLDER: replaces FOLDER with the source of the release.
extract_release() {
    if ! git cat-file -e "$released_commit" 2>/dev/null &&
        ! git fetch --quiet --no-tags origin "$released_commit"; then
        echo "error: the released commit $released_commit is not in this clone, and cannot be fetched." >&2
        echo "If the clone is shallow, run: git fetch --unshallow" >&2
        return 1
    fi

    rm -rf "$1"
    mkdir -p "$1"
    git archive "$released_commit" | tar --extract --directory "$1"
}

# cargo_in FOLDER ARGS...: runs cargo on the workspace in FOLDER. The build directory is the
# checkout's, so compiled dependencies are reused. Finished binaries go to FOLDER/target, so
# target/debug/pmr is never replaced.
cargo_in() {
    CARGO_BUILD_BUILD_DIR=${CARGO_BUILD_BUILD_DIR:-${CARGO_TARGET_DIR:-$PWD/target}} \
        cargo "${@:2}" --manifest-path "$1/Cargo.toml" --target-dir "$1/target"
}

# Builds $PMR_RELEASED_BINARY, unless it exists.
build_release() {
    [[ ! -x $PMR_RELEASED_BINARY ]] || return 0
    local workspace=$released_dir/source package overrides=()
    extract_release "$workspace"

    # Cargo names a crate's build files by a hash that leaves out where the workspace is, so the
    # released crates could be mistaken for the checkout's. The hash does cover the profile, and
    # an unusual number of codegen units gives the released crates a profile of their own.
    for package in pmr-core pmr-daemon pmr-cli; do
        overrides+=(--config "profile.dev.package.$package.codegen-units=13")
    done
    CARGO_INCREMENTAL=0 cargo_in "$workspace" build --locked --workspace "${overrides[@]}"

    # The rename keeps an interrupted copy from counting as a finished build.
    cp "$workspace/target/debug/pmr" "$PMR_RELEASED_BINARY.partial"
    mv "$PMR_RELEASED_BINARY.partial" "$PMR_RELEASED_BINARY"
}

# Checks that a program written against the released pmr-core and pmr-daemon compiles against the
# checkout's. That program is the released command line. Deprecation warnings are allowed.
check_released_api() {
    local workspace=$released_dir/api
    extract_release "$workspace"

    # Leave the command line as the only member, and point it at the checkout's libraries.
    rm -r "$workspace/src" "$workspace/daemon"
    sed --in-place \
        -e 's|^members = .*|members = ["cli"]|' \
        -e '/^default-members = /d' \
        -e 's|^pmr-core = .*|pmr-core = { path = "../../../.." }|' \
        -e 's|^pmr-daemon = .*|pmr-daemon = { path = "../../../../daemon" }|' \
        -e '/^\[package\]$/,$d' \
        "$workspace/Cargo.toml"
    cp Cargo.lock "$workspace/Cargo.lock"

    if ! CARGO_INCREMENTAL=0 cargo_in "$workspace" check --bin pmr; then
        echo "error: the released command line does not compile against src/ and daemon/." >&2
        echo "Keep each public path of the release valid, by a re-export if its item has moved." >&2
        return 1
    fi
}
