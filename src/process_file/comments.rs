//! Removes the comments from the text of a process file, without parsing it.
//!
//! Every newline is kept, so the line numbers in the result match those of the file.

/// Removes `//`, `/* */` and `#` comments from text in any of the formats.
pub(super) fn strip_comments(text: &str) -> String {
    strip(text, StripMode::AnyFormat)
}

/// Removes `//` and `/* */` comments from JSON5, and also the contents of its strings.
pub(super) fn strip_json_comments_and_strings(text: &str) -> String {
    strip(text, StripMode::Json)
}

#[derive(Clone, Copy, PartialEq)]
enum StripMode {
    /// The rules of [`strip_comments`].
    AnyFormat,
    /// The rules of [`strip_json_comments_and_strings`].
    Json,
}

/// The kind of text that the scan is in.
#[derive(Clone, Copy)]
enum StripState {
    Code,
    String {
        quote: char,
    },
    /// The previous character was a backslash inside a string.
    StringEscape {
        quote: char,
    },
    LineComment,
    BlockComment,
}

fn strip(text: &str, mode: StripMode) -> String {
    let is_json = mode == StripMode::Json;
    let mut stripped = String::with_capacity(text.len());
    let mut state = StripState::Code;
    let mut previous = '\n';
    let mut chars = text.chars().peekable();

    while let Some(c) = chars.next() {
        // An unquoted YAML value can contain comment markers, as in a URL or a glob. Outside JSON,
        // a comment therefore only starts at the beginning of a word.
        let can_start_comment = is_json || previous.is_whitespace() || "{[,;".contains(previous);
        let next = chars.peek().copied();

        match (state, c) {
            (StripState::Code, '/') if can_start_comment && next == Some('*') => {
                chars.next();
                state = StripState::BlockComment;
            }
            (StripState::Code, '/') if can_start_comment && next == Some('/') => {
                state = StripState::LineComment;
            }
            (StripState::Code, '#') if can_start_comment && !is_json => {
                state = StripState::LineComment;
            }
            (StripState::Code, '"' | '\'') => state = StripState::String { quote: c },
            (StripState::String { quote }, '\\') => state = StripState::StringEscape { quote },
            // A newline ends a string too, because an apostrophe in YAML need not be closed.
            (StripState::String { quote }, _) if c == quote || c == '\n' => {
                state = StripState::Code;
            }
            (StripState::StringEscape { quote }, _) => state = StripState::String { quote },
            // These are the line terminators of JavaScript and JSON5.
            (StripState::LineComment, '\n' | '\r' | '\u{2028}' | '\u{2029}') => {
                state = StripState::Code;
            }
            (StripState::BlockComment, '*') if next == Some('/') => {
                chars.next();
                state = StripState::Code;
                continue;
            }
            _ => {}
        }

        let is_kept = match state {
            StripState::Code => true,
            StripState::String { .. } | StripState::StringEscape { .. } => !is_json,
            StripState::LineComment | StripState::BlockComment => false,
        };
        if is_kept || c == '\n' {
            stripped.push(c);
        }
        previous = c;
    }
    stripped
}
