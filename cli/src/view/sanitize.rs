//! Removes terminal control sequences from text that apps have written.

/// Leaves out escape sequences, control characters, and the marks that reverse text.
pub(crate) fn sanitize(text: &str) -> String {
    let (mut kept, mut chars) = (String::with_capacity(text.len()), text.chars().peekable());
    while let Some(c) = chars.next() {
        match c {
            '\x1b' => match chars.next() {
                Some('[') => _ = chars.find(|c| ('@'..='~').contains(c)),
                // It ends with a bell, or with another sequence.
                Some(']') => while chars.next_if(|c| !matches!(c, '\x07' | '\x1b')).is_some() {},
                _ => {}
            },
            '\t' | '\n' => kept.push(' '),
            '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => {}
            c if c.is_control() => {}
            c => kept.push(c),
        }
    }
    kept
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_the_text_is_left() {
        for (written, shown) in [
            ("\x1b[1;31mred\x1b[0m\tü\r", "red ü"),
            ("a\x1b]0;title\x07b\x1b]8;;link\x1b\\c", "abc"),
            ("\u{9b}2J\x00\x7f\u{202e}x\x1bc\x1b[", "2Jx"),
        ] {
            assert_eq!(super::sanitize(written), shown);
        }
    }
}
