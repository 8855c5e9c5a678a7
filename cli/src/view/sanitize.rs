//! Keeps terminal control sequences in text from apps and users from reaching the terminal.

use std::iter::Peekable;
use std::str::Chars;

const ESCAPE: char = '\x1b';
const BELL: char = '\x07';

/// Removes escape sequences, control characters and the Unicode marks that change the direction of
/// text. Each tab or newline becomes a space.
pub(crate) fn sanitize(text: &str) -> String {
    let mut sanitized = String::with_capacity(text.len());
    let mut chars = text.chars().peekable();
    while let Some(c) = chars.next() {
        match c {
            ESCAPE => skip_escape_sequence(&mut chars),
            '\t' | '\n' => sanitized.push(' '),
            c if c.is_control() || is_direction_mark(c) => {}
            c => sanitized.push(c),
        }
    }
    sanitized
}

/// Shows each control character and direction mark as text, such as `\x1b` for an escape. Tabs and
/// newlines stay.
pub(crate) fn escape_controls(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            '\t' | '\n' => escaped.push(c),
            '\r' => escaped += r"\r",
            c if c.is_ascii_control() => escaped += &format!(r"\x{:02x}", u32::from(c)),
            c if c.is_control() || is_direction_mark(c) => escaped.extend(c.escape_unicode()),
            c => escaped.push(c),
        }
    }
    escaped
}

/// Consumes the rest of an escape sequence whose [`ESCAPE`] has already been read.
fn skip_escape_sequence(chars: &mut Peekable<Chars>) {
    match chars.next() {
        // A control sequence, such as a colour, ends with a character from `@` to `~`.
        Some('[') => {
            for c in chars {
                if ('@'..='~').contains(&c) {
                    break;
                }
            }
        }
        // An operating system command, such as a window title, ends with a bell or with another
        // escape sequence. The caller removes either.
        Some(']') => while chars.next_if(|&c| c != BELL && c != ESCAPE).is_some() {},
        // Any other sequence is taken to be one character long.
        _ => {}
    }
}

fn is_direction_mark(c: char) -> bool {
    matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

#[cfg(test)]
mod tests {
    #[test]
    fn control_characters_are_shown_as_text() {
        let escaped = super::escape_controls("\x1b[1mü\r\x00\x7f\u{9b}\u{202e}\\\t\n");
        assert_eq!(escaped, r"\x1b[1mü\r\x00\x7f\u{9b}\u{202e}\".to_owned() + "\t\n");
    }

    #[test]
    fn escape_sequences_and_control_characters_are_removed() {
        for (text, expected) in [
            ("\x1b[1;31mred\x1b[0m\tü\r", "red ü"),
            ("a\x1b]0;title\x07b\x1b]8;;link\x1b\\c", "abc"),
            ("\u{9b}2J\x00\x7f\u{202e}x\x1bc\x1b[", "2Jx"),
        ] {
            assert_eq!(super::sanitize(text), expected);
        }
    }
}
