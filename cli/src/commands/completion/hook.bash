# shellcheck shell=bash
# Completion for pmr. Load it with: source <(pmr completion bash)
_pmr() {
    mapfile -t COMPREPLY < <(command pmr completion bash -- "${COMP_LINE:0:COMP_POINT}" "$2" 2>/dev/null)
    if [[ ${COMPREPLY[0]-} == */ ]]; then
        compopt -o nospace
    fi
}
complete -F _pmr pmr
