//! Reads the `Retry-After` header of RFC 9110, which gives a number of seconds or a date.

use std::time::Duration;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use ureq::http::HeaderMap;
use ureq::http::header::{DATE, RETRY_AFTER};

/// A longer delay is shortened, so that one wrong answer cannot silence a transport for days.
const MAX_DELAY: Duration = Duration::from_secs(600);

/// The usual form of a date, and the two obsolete forms that a client must accept too.
const DATE_FORMATS: [&str; 3] =
    ["%a, %d %b %Y %H:%M:%S GMT", "%A, %d-%b-%y %H:%M:%S GMT", "%a %b %e %H:%M:%S %Y"];

/// Returns the delay that a response asks for, or `None` if it has no valid `Retry-After`.
pub(super) fn requested_delay(headers: &HeaderMap, now: Timestamp) -> Option<Duration> {
    let value = headers.get(RETRY_AFTER)?.to_str().ok()?.trim();
    let seconds = match value.parse::<f64>() {
        Ok(seconds) if seconds >= 0.0 => seconds,
        _ => {
            // A date is compared with the server's own clock, which may differ from this machine's.
            let server_now = headers.get(DATE).and_then(|date| parse_date(date.to_str().ok()?));
            parse_date(value)?.duration_since(server_now.unwrap_or(now)).as_secs_f64()
        }
    };
    Some(Duration::from_secs_f64(seconds.clamp(0.0, MAX_DELAY.as_secs_f64())))
}

fn parse_date(text: &str) -> Option<Timestamp> {
    let date = DATE_FORMATS.iter().find_map(|format| DateTime::strptime(format, text).ok())?;
    TimeZone::UTC.to_timestamp(date).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seconds(retry_after: &str, date: Option<&str>) -> Option<f64> {
        let mut headers = HeaderMap::new();
        headers.insert(RETRY_AFTER, retry_after.parse().unwrap());
        if let Some(date) = date {
            headers.insert(DATE, date.parse().unwrap());
        }
        let now = "1994-11-06T08:49:00Z".parse().unwrap();
        requested_delay(&headers, now).map(|delay| delay.as_secs_f64())
    }

    #[test]
    fn seconds_and_every_form_of_date_are_read_and_bounded() {
        for (value, expected) in [
            ("37", Some(37.0)),
            ("0.5", Some(0.5)),
            ("99999999999999999999999", Some(600.0)),
            ("Sun, 06 Nov 1994 08:49:37 GMT", Some(37.0)),
            ("Sunday, 06-Nov-94 08:49:37 GMT", Some(37.0)),
            ("Sun Nov  6 08:49:37 1994", Some(37.0)),
            ("Sat, 05 Nov 1994 08:49:37 GMT", Some(0.0)),
            ("Mon, 07 Nov 1994 08:49:37 GMT", Some(600.0)),
            ("-1", None),
            ("NaN", None),
            ("soon", None),
        ] {
            assert_eq!(seconds(value, None), expected, "{value}");
        }
    }

    #[test]
    fn a_date_counts_from_the_servers_clock() {
        let date = Some("Mon, 07 Nov 1994 08:49:30 GMT");
        assert_eq!(seconds("Mon, 07 Nov 1994 08:49:37 GMT", date), Some(7.0));
    }
}
