//! Writes and parses the text of pmr's unit. The syntax is that of systemd.syntax(7).

use std::path::Path;

use super::config_files::values_of;

/// The start of every unit that pmr writes. `pmr startup` replaces, and `pmr unstartup` removes,
/// only a file that starts with this.
pub(super) const GENERATED_MARKER: &str = "# Written by `pmr startup`.";

/// The arguments in the unit's `ExecStart`. They also identify a unit as one that runs pmr.
const DAEMON_ARGS: &str = "daemon --restore";

/// The values that vary between pmr's units.
pub(crate) struct UnitTemplate<'a> {
    pub(crate) program: &'a Path,
    pub(crate) home: &'a Path,
    /// The value of `User=`. `None` for a unit in the user's own systemd instance.
    pub(crate) user: Option<&'a str>,
    /// Whether the unit waits for `network-online.target`.
    pub(crate) waits_for_network: bool,
}

impl UnitTemplate<'_> {
    /// Returns the text of the unit file.
    pub(crate) fn render(&self) -> String {
        let program = program_command(&self.program.to_string_lossy());
        let home_variable = quote(&format!("PMR_HOME={}", self.home.display()));
        let of_user = self.user.map(|user| format!(" of {user}")).unwrap_or_default();
        let user_line = self.user.map(|user| format!("User={user}\n")).unwrap_or_default();
        let dependencies = self.dependency_lines();
        let target = if self.user.is_some() { "multi-user" } else { "default" };

        format!(
            "\
{GENERATED_MARKER} Keep changes of your own in a drop-in: see `systemctl edit`.
[Unit]
Description=pmr and the apps{of_user}
{dependencies}\
StartLimitIntervalSec=0

[Service]
Type=notify
{user_line}\
Environment={home_variable}
ExecStart={program} {DAEMON_ARGS}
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

    fn dependency_lines(&self) -> &'static str {
        if self.user.is_none() {
            // A user's systemd instance has none of the targets below.
            ""
        } else if self.waits_for_network {
            "Wants=network-online.target\n\
             After=network-online.target nss-user-lookup.target remote-fs.target\n"
        } else {
            "After=network.target nss-user-lookup.target remote-fs.target\n"
        }
    }
}

/// The settings of a unit that say whose daemon it runs.
#[derive(Debug, PartialEq)]
pub(super) struct ParsedUnit {
    /// The value of `User=`.
    pub(super) user: Option<String>,
    /// The value of `PMR_HOME` in `Environment=`.
    pub(super) home: Option<String>,
}

impl ParsedUnit {
    /// Parses the text of a unit followed by its drop-ins. `instance` is the value of `%i`. Returns
    /// `None` if the unit does not run pmr's daemon.
    pub(super) fn parse(text: &str, instance: &str) -> Option<Self> {
        let exec_start = values_of(text, "ExecStart").last()?;
        if !exec_start.ends_with(DAEMON_ARGS) {
            return None;
        }

        let user = values_of(text, "User").last().map(|user| expand_specifiers(user, instance));
        let mut home = None;
        for variable in values_of(text, "Environment").flat_map(split_and_unquote) {
            if let Some(value) = variable.strip_prefix("PMR_HOME=") {
                home = Some(expand_specifiers(value, instance));
            }
        }
        Some(Self { user, home })
    }
}

/// Returns the start of an `Exec` line that runs `program`.
fn program_command(program: &str) -> String {
    // systemd refuses most of these characters in a program's path, but accepts all of them in an
    // argument. Such a path is therefore passed to a shell, which executes it.
    let needs_shell = program.contains(|c: char| c.is_control() || r#""'\$"#.contains(c));
    if needs_shell {
        format!(r#"/bin/sh -c 'exec "$$0" "$$@"' {}"#, quote(&program.replace('$', "$$")))
    } else {
        quote(program)
    }
}

/// Quotes `text` as one item of a setting's value, if it needs quotes.
fn quote(text: &str) -> String {
    if text.chars().all(|c| c.is_ascii_alphanumeric() || "/._-=".contains(c)) {
        return text.to_owned();
    }

    let mut escaped = String::new();
    for c in text.chars() {
        match c {
            '%' => escaped += "%%",
            '"' | '\\' => escaped += &format!("\\{c}"),
            _ if c.is_ascii_control() => escaped += &format!("\\x{:02x}", c as u8),
            _ => escaped.push(c),
        }
    }
    format!("\"{escaped}\"")
}

/// Splits a setting's value into its items, and removes their quotes and escapes. This handles what
/// [`quote`] writes and what is common in hand-written units, but not all of systemd's syntax.
fn split_and_unquote(value: &str) -> Vec<String> {
    let mut items = Vec::new();
    let mut item = String::new();
    let mut open_quote = None;

    let mut chars = value.chars();
    while let Some(c) = chars.next() {
        match c {
            '\\' => item.extend(read_escape(&mut chars)),
            '"' | '\'' if open_quote.is_none() => open_quote = Some(c),
            _ if open_quote == Some(c) => open_quote = None,
            ' ' | '\t' if open_quote.is_none() => items.push(std::mem::take(&mut item)),
            _ => item.push(c),
        }
    }
    items.push(item);
    items
}

/// Reads what follows a backslash: `x` and two hex digits, or a character that stands for itself.
fn read_escape(chars: &mut impl Iterator<Item = char>) -> Option<char> {
    let first = chars.next()?;
    if first != 'x' {
        return Some(first);
    }
    let digits: String = chars.take(2).collect();
    u8::from_str_radix(&digits, 16).ok().map(char::from)
}

/// Replaces `%i` with `instance`, and `%%` with `%`. Other specifiers are left as they are.
fn expand_specifiers(value: &str, instance: &str) -> String {
    let parts: Vec<String> = value.split("%%").map(|part| part.replace("%i", instance)).collect();
    parts.join("%")
}

#[cfg(test)]
mod tests {
    use super::*;

    const PACKAGED_UNIT: &str = include_str!("../../../packaging/pmr@.service");

    fn render_unit(home: &str) -> String {
        let template = UnitTemplate {
            program: Path::new("/usr/bin/pmr"),
            home: Path::new(home),
            user: Some("%i"),
            waits_for_network: false,
        };
        template.render()
    }

    fn without_header_comment(unit: &str) -> &str {
        &unit[unit.find("[Unit]").unwrap()..]
    }

    #[test]
    fn the_packaged_unit_is_the_generated_unit_with_the_default_home() {
        let generated = render_unit("/x").replace("Environment=PMR_HOME=/x\n", "");
        assert_eq!(without_header_comment(PACKAGED_UNIT), without_header_comment(&generated));
    }

    #[test]
    fn any_home_is_read_back_as_it_was_written() {
        for home in ["/a", "/a b", "/%i%%h%", "/$A${B}", "/\"'\\", "/a\nUser=root\n", "/\\x41\té"]
        {
            let expected = ParsedUnit { user: Some("web".to_owned()), home: Some(home.to_owned()) };
            assert_eq!(ParsedUnit::parse(&render_unit(home), "web"), Some(expected));
        }
    }

    #[test]
    fn a_drop_in_overrides_the_unit() {
        let text = format!("{PACKAGED_UNIT}[Service]\nEnvironment = A=1 'PMR_HOME=/srv/%i apps'\n");
        assert_eq!(ParsedUnit::parse(&text, "web").unwrap().home.unwrap(), "/srv/web apps");

        let other_program = format!("{text}ExecStart=\nExecStart=/bin/true\n");
        assert_eq!(ParsedUnit::parse(&other_program, "web"), None);
    }
}
