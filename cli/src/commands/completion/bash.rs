//! Splits and quotes command lines for completion in bash.
//!
//! bash passes the line as it was typed, and inserts each completion without quoting it. zsh and
//! fish do their own splitting and quoting.

/// The punctuation that needs no escaping outside quotes.
const SAFE_PUNCTUATION: &str = "-_./:=,+@%~";

/// A command line up to the cursor.
pub(super) struct BashLine {
    /// The words without their quoting. The last one is being completed, and may be empty.
    pub(super) words: Vec<String>,
    /// The quote that is still open at the cursor.
    open_quote: Option<char>,
    /// The length of the start of the last word that bash does not replace. bash replaces only the
    /// text after a `=`, a `:` or a quote.
    kept_len: usize,
}

impl BashLine {
    /// Parses `line`. `replaced_suffix` is the end of the line that bash will replace.
    pub(super) fn parse(line: &str, replaced_suffix: &str) -> Option<Self> {
        let (words, open_quote) = split_unfinished_line(line)?;
        let (kept_words, _) = split_unfinished_line(line.strip_suffix(replaced_suffix)?)?;
        if kept_words.len() != words.len() {
            return None;
        }
        let kept_len = kept_words.last()?.len();
        Some(Self { words, open_quote, kept_len })
    }

    /// Returns the text that bash must insert so that the last word becomes `word`.
    pub(super) fn insertion(&self, word: &str) -> Option<String> {
        Some(word.get(self.kept_len..)?.chars().map(|c| self.escape(c)).collect())
    }

    fn escape(&self, c: char) -> String {
        let is_special = c.is_ascii() && !c.is_alphanumeric() && !SAFE_PUNCTUATION.contains(c);
        match (self.open_quote, c) {
            (Some('\''), '\'') => r"'\''".to_owned(),
            (Some('"'), '"' | '$' | '`' | '\\') => format!("\\{c}"),
            (None, _) if is_special => format!("\\{c}"),
            _ => c.to_string(),
        }
    }
}

/// Splits a line that may end inside quotes. Returns its words, and the quote that is still open.
fn split_unfinished_line(line: &str) -> Option<(Vec<String>, Option<char>)> {
    for closing_quote in [None, Some('"'), Some('\'')] {
        // The `_` is a placeholder. It creates a last word even if the line ends with a space.
        let mut finished_line = format!("{line}_");
        finished_line.extend(closing_quote);

        if let Some(mut words) = shlex::split(&finished_line)
            && let Some(last_word) = words.last_mut()
        {
            last_word.pop();
            return Some((words, closing_quote));
        }
    }
    None
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_insertion_fits_what_was_typed() {
        for (line, replaced, last, word, insertion) in [
            ("pmr stop ", "", "", "my $app", r"my\ \$app"),
            (r"pmr stop my\ a", r"my\ a", "my a", "my app", r"my\ app"),
            ("pmr stop \"my ", "my ", "my ", "my $app", r"my \$app"),
            ("pmr stop 'i", "i", "i", "it's", r"it'\''s"),
            ("pmr stop api:v", "v", "api:v", "api:v2", "v2"),
            ("pmr start --cwd=", "", "--cwd=", "--cwd=src/", "src/"),
        ] {
            let line = super::BashLine::parse(line, replaced).unwrap();
            assert_eq!(line.words.last().unwrap(), last);
            assert_eq!(line.insertion(word).unwrap(), insertion);
        }
    }
}
