//! Date formats in the tokens that pm2 takes, which are Day.js's.

use std::fmt::Write;

use jiff::Timestamp;
use jiff::tz::TimeZone;

/// Longer tokens come before those that they start with.
#[rustfmt::skip]
const TOKENS: [(&str, Piece); 25] = {
    use Piece::{Strftime as F, TwoLetterDay};
    [
        ("YYYY", F("%Y")), ("YY", F("%y")),
        ("MMMM", F("%B")), ("MMM", F("%b")), ("MM", F("%m")), ("M", F("%-m")),
        ("DD", F("%d")), ("D", F("%-d")),
        ("dddd", F("%A")), ("ddd", F("%a")), ("dd", TwoLetterDay), ("d", F("%w")),
        ("HH", F("%H")), ("H", F("%-H")), ("hh", F("%I")), ("h", F("%-I")),
        ("mm", F("%M")), ("m", F("%-M")), ("ss", F("%S")), ("s", F("%-S")), ("SSS", F("%3f")),
        ("ZZ", F("%z")), ("Z", F("%:z")), ("A", F("%p")), ("a", F("%P")),
    ]
};

#[derive(Clone, Debug)]
enum Piece {
    Strftime(&'static str),
    TwoLetterDay,
    Literal(String),
}

#[derive(Clone, Debug)]
pub struct DateFormat {
    pieces: Vec<Piece>,
    zone: TimeZone,
}

impl DateFormat {
    /// What `--time` and a bare `--timestamp` mean.
    pub const USUAL: &str = "YYYY-MM-DDTHH:mm:ss";

    /// Whatever is no token, or stands in square brackets, is kept as it is.
    pub fn new(mut format: &str, zone: TimeZone) -> Self {
        let mut pieces = Vec::new();
        while let Some(first) = format.chars().next() {
            let escaped = format.strip_prefix('[').and_then(|rest| rest.split_once(']'));
            let token = || {
                TOKENS
                    .iter()
                    .find_map(|(token, piece)| Some((piece.clone(), format.strip_prefix(token)?)))
            };
            let (piece, rest) = escaped
                .map(|(literal, rest)| (Piece::Literal(literal.to_owned()), rest))
                .or_else(token)
                .unwrap_or_else(|| (Piece::Literal(first.into()), &format[first.len_utf8()..]));
            pieces.push(piece);
            format = rest;
        }
        Self { pieces, zone }
    }

    /// Formats a stamp, in microseconds since the epoch.
    pub fn show(&self, stamp: u64) -> String {
        let moment = moment(stamp).to_zoned_datetime(self.zone.clone());
        let mut text = String::new();
        for piece in &self.pieces {
            match piece {
                Piece::Strftime(format) => _ = write!(text, "{}", moment.strftime(format)),
                Piece::TwoLetterDay => {
                    text.extend(moment.strftime("%a").to_string().chars().take(2))
                }
                Piece::Literal(literal) => text.push_str(literal),
            }
        }
        text
    }

    /// A stamp as RFC 3339 in UTC, to the millisecond.
    pub fn iso(stamp: u64) -> String {
        format!("{:.3}", moment(stamp))
    }
}

fn moment(stamp: u64) -> Timestamp {
    Timestamp::from_microsecond(stamp as i64).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_token_shows_as_in_pm2() {
        let stamp =
            "2030-01-02T13:04:05.067Z".parse::<Timestamp>().unwrap().as_microsecond() as u64;
        for (format, shown) in [
            ("YY YYYY M MM MMM MMMM D DD", "30 2030 1 01 Jan January 2 02"),
            ("d dd ddd dddd", "3 We Wed Wednesday"),
            ("H HH h hh m mm s ss SSS A a", "15 15 3 03 4 04 5 05 067 PM pm"),
            ("Z ZZ", "+02:00 +0200"),
            ("[Day] D, 100% é [", "Day 2, 100% é ["),
            (DateFormat::USUAL, "2030-01-02T15:04:05"),
        ] {
            assert_eq!(
                DateFormat::new(format, TimeZone::fixed(jiff::tz::offset(2))).show(stamp),
                shown
            );
        }
        assert_eq!(DateFormat::iso(stamp), "2030-01-02T13:04:05.067Z");
    }
}
