//! Reads variables from an env file, or from what `env_command` printed.

use crate::spec::Variables;

/// A fault names its line, and never quotes it: these files hold secrets.
pub(super) fn parse(text: &str) -> Result<Variables, (usize, &'static str)> {
    if text.trim_start().starts_with('{') {
        let json =
            serde_json::from_str(text).map_err(|error| (error.line(), "this is not valid JSON"))?;
        return Variables::from_json(&json).ok_or((1, "a name holds = or is empty"));
    }
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let (mut variables, mut rest) = (Variables::default(), text.as_str());
    loop {
        rest = rest.trim_start();
        if rest.is_empty() {
            return Ok(variables);
        } else if rest.starts_with('#') {
            rest = split_line(rest).1;
            continue;
        }
        let (name, value, after) = assignment(rest)
            .map_err(|fault| (text[..text.len() - rest.len()].matches('\n').count() + 1, fault))?;
        variables.0.insert(name.to_owned(), value);
        rest = after;
    }
}

fn split_line(text: &str) -> (&str, &str) {
    text.split_once('\n').unwrap_or((text, ""))
}

/// A name, its value, and the text that follows them.
fn assignment(text: &str) -> Result<(&str, String, &str), &'static str> {
    const BLANKS: [char; 2] = [' ', '\t'];
    let text = text
        .strip_prefix("export")
        .filter(|rest| rest.starts_with(BLANKS) && !rest.trim_start().starts_with('='))
        .map_or(text, str::trim_start);
    let in_name = |c: char| c.is_alphanumeric() || "_.-".contains(c);
    let (name, rest) = text.split_at(text.find(|c| !in_name(c)).unwrap_or(text.len()));
    let rest = rest.trim_start_matches(BLANKS);
    let rest =
        rest.strip_prefix('=').or_else(|| rest.strip_prefix(": ")).filter(|_| !name.is_empty());
    let rest = rest.ok_or("expected NAME=value")?;

    let quoted = rest.trim_start_matches(BLANKS);
    let (value, after) = match quoted.chars().next() {
        Some(quote @ ('"' | '\'' | '`')) => {
            let (value, after) = unquote(&quoted[1..], quote).ok_or("a quote is not closed")?;
            let (trailer, after) = split_line(after);
            let is_clean = trailer.trim().is_empty() || trailer.trim().starts_with('#');
            is_clean.then_some((value, after)).ok_or("text follows the closing quote")?
        }
        _ => {
            let (line, after) = split_line(rest);
            // A `#` within a word, as in a colour or a password, begins no comment.
            let comment = [" #", "\t#"].iter().filter_map(|start| line.find(start)).min();
            (line[..comment.unwrap_or(line.len())].trim().to_owned(), after)
        }
    };
    if value.contains('\0') { Err("a value holds a NUL byte") } else { Ok((name, value, after)) }
}

fn unquote(text: &str, quote: char) -> Option<(String, &str)> {
    let (mut value, mut chars) = (String::new(), text.chars());
    loop {
        match chars.next()? {
            c if c == quote => return Some((value, chars.as_str())),
            '\\' if quote == '"' => match chars.next()? {
                'n' => value.push('\n'),
                'r' => value.push('\r'),
                't' => value.push('\t'),
                c @ ('"' | '\\') => value.push(c),
                other => value.extend(['\\', other]),
            },
            c => value.push(c),
        }
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    #[test]
    fn values_are_what_they_look_like() {
        for (text, value) in [
            ("A=a b ", "a b"),
            ("export A = 1 # why", "1"),
            ("A=#fff", "#fff"),
            ("A= # nothing", ""),
            ("A=p$HOME${X}=", "p$HOME${X}="),
            ("A='x\\n\ny' # why", "x\\n\ny"),
            ("A=\"say \\\"hi\\\"\\n\\d\"", "say \"hi\"\n\\d"),
            ("# c\r\nA=0\r\nA: 1\r\n", "1"),
            ("{\"A\": [1]}", "[1]"),
        ] {
            assert_eq!(parse(text).unwrap().0["A"], value, "{text}");
        }
    }

    #[test]
    fn a_fault_names_its_line() {
        for (text, line) in
            [("A=1\n\nB", 3), ("A=\"1\nB=2", 1), ("A='1\n2'\n=3", 3), ("A='1' 2", 1), ("{\n,", 2)]
        {
            assert_eq!(parse(text).unwrap_err().0, line, "{text}");
        }
    }

    fn noise(rng: &mut Rng) -> String {
        let alphabet: Vec<char> = "aB_=#$'\"`\\ \t\n\r:{é".chars().collect();
        (0..rng.usize(..16)).map(|_| alphabet[rng.usize(..alphabet.len())]).collect()
    }

    #[test]
    fn any_values_survive_quoting_and_any_text_is_survived() {
        for seed in 0..3000 {
            let rng = &mut Rng::with_seed(seed);
            let variables =
                Variables((0..rng.usize(..5)).map(|n| (format!("V{n}"), noise(rng))).collect());
            let line = |(name, value): (&String, &String)| {
                let escaped = value.replace('\\', "\\\\").replace('"', "\\\"").replace('\r', "\\r");
                let (before, after) = (
                    ["", "export ", "\n # x\n"][rng.usize(..3)],
                    ["\n", " # \"\r\n"][rng.usize(..2)],
                );
                format!("{before}{name}=\"{escaped}\"{after}")
            };
            let text: String = variables.0.iter().map(line).collect();
            assert_eq!(parse(&text), Ok(variables), "seed {seed}");

            let text = format!("A={}", noise(rng)) + &noise(rng);
            assert!(parse(&text).err().is_none_or(|(line, _)| line <= text.len()), "seed {seed}");
        }
    }
}
