//! bash hands over the line as it was typed, and inserts the answer as it is. zsh and fish do their
//! own splitting and quoting.

pub(super) struct BashLine {
    /// Up to the cursor. The last is being completed, and may be empty.
    pub(super) words: Vec<String>,
    open_quote: Option<char>,
    /// How much of the last word stays, as bash replaces only what follows a `=`, `:` or quote.
    kept: usize,
}

impl BashLine {
    /// `replaced` is the end of `line`.
    pub(super) fn parse(line: &str, replaced: &str) -> Option<Self> {
        let (words, open_quote) = split(line)?;
        let (before, _) = split(line.strip_suffix(replaced)?)?;
        let kept = before.last().filter(|_| before.len() == words.len())?.len();
        Some(Self { words, open_quote, kept })
    }

    /// What bash must insert for the last word to become `word`.
    pub(super) fn insertion(&self, word: &str) -> Option<String> {
        let escape = |c: char| match (self.open_quote, c) {
            (Some('\''), '\'') => r"'\''".to_owned(),
            (Some('"'), '"' | '$' | '`' | '\\') => format!("\\{c}"),
            (None, c) if c.is_ascii() && !c.is_alphanumeric() && !"-_./:=,+@%~".contains(c) => {
                format!("\\{c}")
            }
            _ => c.to_string(),
        };
        Some(word.get(self.kept..)?.chars().map(escape).collect())
    }
}

/// Also gives the quote that is still open at the end.
fn split(line: &str) -> Option<(Vec<String>, Option<char>)> {
    [None, Some('"'), Some('\'')].into_iter().find_map(|quote| {
        // The mark makes a word even where none has been begun.
        let mut words = shlex::split(&format!("{line}_{}", String::from_iter(quote)))?;
        words.last_mut()?.pop();
        Some((words, quote))
    })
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
