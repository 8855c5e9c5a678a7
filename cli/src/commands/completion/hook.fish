# Completion for pmr. Load it with: pmr completion fish | source
function __pmr_complete
    set -l word (commandline --current-token --cut-at-cursor | string unescape)
    command pmr completion fish -- (commandline --current-process --tokenize --cut-at-cursor) "$word" 2>/dev/null
end
complete --command pmr --no-files --arguments '(__pmr_complete)'
