#compdef pmr
# Completion for pmr. Load it after compinit with: source <(pmr completion zsh)
_pmr() {
    local -a found folders others
    found=(${(f)"$(command pmr completion zsh -- "${(@Q)words[1,CURRENT-1]}" "${(Q)PREFIX}" 2>/dev/null)"})
    folders=(${(M)found:#*/})
    others=(${found:#*/})
    # Quoting would turn a leading ~ into the name of a file.
    if compset -P '\~/'; then
        folders=(${folders#\~/}) others=(${others#\~/})
    fi
    _describe pmr others -- folders -S ''
}
if [[ $funcstack[1] == _pmr ]]; then
    _pmr "$@"
else
    compdef _pmr pmr
fi
