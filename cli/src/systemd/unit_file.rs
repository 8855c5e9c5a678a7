//! Writes a unit, and reads one back. The rules are those of systemd.syntax(7).

use std::path::Path;

/// How a file that `startup` may replace, and `unstartup` remove, begins.
pub(super) const SIGNATURE: &str = "# Written by `pmr startup`.";

const START: &str = "daemon --restore";

pub(crate) struct UnitTemplate<'a> {
    pub(crate) program: &'a Path,
    pub(crate) home: &'a Path,
    /// `None` in a user's own manager.
    pub(crate) user: Option<&'a str>,
    pub(crate) waits_for_network: bool,
}

impl UnitTemplate<'_> {
    pub(crate) fn render(&self) -> String {
        let program = command(&self.program.to_string_lossy());
        let home = quote(&format!("PMR_HOME={}", self.home.display()));
        let (whose, user, target) = match self.user {
            Some(user) => (format!(" of {user}"), format!("User={user}\n"), "multi-user"),
            None => (String::new(), String::new(), "default"),
        };
        // A user's manager knows none of these targets.
        let order = match (self.user, self.waits_for_network) {
            (None, _) => "",
            (_, false) => "After=network.target nss-user-lookup.target remote-fs.target\n",
            (_, true) => {
                "Wants=network-online.target\n\
                 After=network-online.target nss-user-lookup.target remote-fs.target\n"
            }
        };
        format!(
            "\
{SIGNATURE} Keep changes of your own in a drop-in: see `systemctl edit`.
[Unit]
Description=pmr and the apps{whose}
{order}\
StartLimitIntervalSec=0

[Service]
Type=notify
{user}\
Environment={home}
ExecStart={program} {START}
ExecReload={program} reload
# Only pmr gets SIGTERM, and it drains the apps before it stops them.
KillMode=mixed
# A worker that is killed for memory is pmr's to replace.
OOMPolicy=continue
Restart=on-failure
RestartSec=2
# Another daemon holds the home.
RestartPreventExitStatus=78
WatchdogSec=60
# This limits a reload too.
TimeoutStartSec=15min
TimeoutStopSec=5min
LimitNOFILE=1048576
TasksMax=infinity

[Install]
WantedBy={target}.target
"
        )
    }
}

/// The start of a command line that runs `program`.
fn command(program: &str) -> String {
    // systemd refuses most of these in a program's name, and takes any of them in an argument.
    if program.contains(|c: char| c.is_control() || r#""'\$"#.contains(c)) {
        format!(r#"/bin/sh -c 'exec "$$0" "$$@"' {}"#, quote(&program.replace('$', "$$")))
    } else {
        quote(program)
    }
}

fn quote(text: &str) -> String {
    if text.chars().all(|c| c.is_ascii_alphanumeric() || "/._-=".contains(c)) {
        return text.to_owned();
    }
    let escape = |c: char| match c {
        '%' => "%%".to_owned(),
        '"' | '\\' => format!("\\{c}"),
        c if c.is_ascii_control() => format!("\\x{:02x}", c as u8),
        c => c.to_string(),
    };
    format!("\"{}\"", text.chars().map(escape).collect::<String>())
}

/// The items of a value, as far as [`quote`] and most people go.
fn unquote(value: &str) -> Vec<String> {
    let (mut items, mut open_quote) = (vec![String::new()], None);
    let mut rest = value.chars();
    while let Some(c) = rest.next() {
        let literal = match c {
            '\\' => rest.next().and_then(|escaped| match escaped {
                'x' => {
                    let digits: String = rest.by_ref().take(2).collect();
                    u8::from_str_radix(&digits, 16).ok().map(char::from)
                }
                other => Some(other),
            }),
            '"' | '\'' if open_quote.is_none_or(|open| open == c) => {
                open_quote = open_quote.xor(Some(c));
                None
            }
            ' ' | '\t' if open_quote.is_none() => {
                items.push(String::new());
                None
            }
            c => Some(c),
        };
        items.last_mut().expect("it starts with one").extend(literal);
    }
    items
}

/// The `KEY=value` lines of systemd's files. No key that we ask for is in two sections.
pub(super) fn assignments<'a>(text: &'a str, key: &str) -> impl Iterator<Item = &'a str> {
    let pairs = text.lines().filter_map(|line| line.split_once('='));
    pairs.filter(move |(found, _)| found.trim() == key).map(|(_, value)| value.trim())
}

/// What a unit that runs pmr says of its daemon.
#[derive(Debug, PartialEq)]
pub(super) struct ParsedUnit {
    pub(super) user: Option<String>,
    pub(super) home: Option<String>,
}

/// `text` is a unit followed by its drop-ins. `None` if it runs something else.
pub(super) fn read(text: &str, instance: &str) -> Option<ParsedUnit> {
    assignments(text, "ExecStart").last().filter(|line| line.ends_with(START))?;
    let expand = |value: &str| {
        value.split("%%").map(|part| part.replace("%i", instance)).collect::<Vec<_>>().join("%")
    };
    let variables = assignments(text, "Environment").flat_map(unquote);
    Some(ParsedUnit {
        user: assignments(text, "User").last().map(expand),
        home: variables.filter_map(|item| item.strip_prefix("PMR_HOME=").map(expand)).last(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEMPLATE: &str = include_str!("../../../packaging/pmr@.service");

    fn unit(home: &str) -> String {
        let (program, home) = (Path::new("/usr/bin/pmr"), Path::new(home));
        UnitTemplate { program, home, user: Some("%i"), waits_for_network: false }.render()
    }

    #[test]
    fn the_packaged_template_is_this_unit_with_the_default_home() {
        let written = unit("/x").replace("Environment=PMR_HOME=/x\n", "");
        let body = |text: &str| text[text.find("[Unit]").unwrap()..].to_owned();
        assert_eq!(body(TEMPLATE), body(&written));
    }

    #[test]
    fn any_home_is_read_back_as_it_was_written() {
        for home in ["/a", "/a b", "/%i%%h%", "/$A${B}", "/\"'\\", "/a\nUser=root\n", "/\\x41\té"]
        {
            let expected = ParsedUnit { user: Some("web".to_owned()), home: Some(home.to_owned()) };
            assert_eq!(read(&unit(home), "web"), Some(expected));
        }
    }

    #[test]
    fn a_drop_in_has_the_last_word() {
        let text = format!("{TEMPLATE}[Service]\nEnvironment = A=1 'PMR_HOME=/srv/%i apps'\n");
        assert_eq!(read(&text, "web").unwrap().home.unwrap(), "/srv/web apps");
        assert_eq!(read(&format!("{text}ExecStart=\nExecStart=/bin/true\n"), "web"), None);
    }
}
