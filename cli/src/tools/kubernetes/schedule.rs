//! Our cron patterns as Kubernetes reads them: five plain fields, with Sunday as 0 only.

use regex_lite::Regex;

const NICKNAMES: [&str; 6] = ["@yearly", "@annually", "@monthly", "@weekly", "@daily", "@hourly"];

const DAYS: [&str; 7] = ["SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT"];

/// `None` if it would run at other times there. It may be up to a minute early.
pub(super) fn convert(pattern: &str) -> Option<String> {
    let pattern = pattern.trim();
    if NICKNAMES.contains(&pattern.to_ascii_lowercase().as_str()) {
        return Some(pattern.to_ascii_lowercase());
    }
    let pattern = pattern.to_ascii_uppercase();
    let mut fields = Vec::from_iter(pattern.split_whitespace());
    if fields.len() == 6 {
        fields.remove(0).parse::<u8>().ok()?;
    }
    let value =
        "(\\d+|JAN|FEB|MAR|APR|MAY|JUN|JUL|AUG|SEP|OCT|NOV|DEC|SUN|MON|TUE|WED|THU|FRI|SAT)";
    let plain = Regex::new(&format!("^([*?]|{value}(-{value})?)(/\\d+)?$")).ok()?;
    if fields.len() != 5 || !fields.iter().flat_map(|it| it.split(',')).all(|it| plain.is_match(it))
    {
        return None;
    }
    let days: Option<Vec<String>> = fields[4].split(',').map(weekdays).collect();
    Some(format!("{} {}", fields[..4].join(" "), days?.join(",")))
}

/// Spells out the days of an item that has Sunday at its end.
fn weekdays(item: &str) -> Option<String> {
    let (range, step) = item.split_once('/').unwrap_or((item, "1"));
    let (first, last) = range.split_once('-').unwrap_or((range, range));
    let number = |day: &str| day.parse().ok().or_else(|| DAYS.iter().position(|name| *name == day));
    let Some(first) =
        number(first).filter(|&first| last == "7" || number(last) == Some(0) && first > 0)
    else {
        return Some(item.to_owned());
    };
    let days = (first..=7).step_by(step.parse().ok().filter(|&step| step > 0)?);
    Some(Vec::from_iter(days.map(|day| (day % 7).to_string())).join(","))
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_pattern_keeps_its_times_or_is_refused() {
        for (ours, theirs) in [
            ("*/20 * * jan-jul 1-5", Some("*/20 * * JAN-JUL 1-5")),
            ("30 0 3 * * *", Some("0 3 * * *")),
            ("0 0 * * 7", Some("0 0 * * 0")),
            ("0 0 * * 1,FRI-SUN", Some("0 0 * * 1,5,6,0")),
            ("0 0 * * 1-7/3", Some("0 0 * * 1,4,0")),
            ("@daily", Some("@daily")),
            ("*/5 * * * * *", None),
            ("0 0 L * *", None),
            ("0 0 * * 5#2", None),
            ("0 0 15W * *", None),
        ] {
            assert_eq!(super::convert(ours).as_deref(), theirs, "{ours}");
        }
    }
}
