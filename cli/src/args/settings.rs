//! Generates a flag for each app setting, and converts the given flags back into settings.

use clap::{Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches};
use pmr_core::spec::{FlagDef, SETTINGS, SettingDef, Settings};
use pmr_core::{Error, Result};
use serde_json::Value;

/// The setting flags that were given on the command line.
///
/// clap does not check their values. [`Self::validate`] does, and reports every error at once.
pub(crate) struct SettingArgs(Vec<GivenFlag>);

struct GivenFlag {
    setting: &'static SettingDef,
    flag: &'static FlagDef,
    /// The value in the form that a process file would give it.
    value: Value,
}

impl SettingArgs {
    /// Converts the flags into settings, or fails with one line for each invalid value.
    pub(crate) fn validate(&self) -> Result<Settings> {
        let mut settings = Settings::default();
        let mut errors = Vec::new();
        for GivenFlag { setting, flag, value } in &self.0 {
            if let Err(error) = setting.assign(&mut settings, value) {
                errors.push(format!("--{}: {error}", flag.long));
            }
        }
        Error::all(errors)?;
        Ok(settings)
    }
}

impl Args for SettingArgs {
    fn augment_args(command: Command) -> Command {
        command.args(all_flags().map(|(setting, flag)| build_arg(setting, flag)))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for SettingArgs {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut given = Vec::new();
        for (setting, flag) in all_flags() {
            if let Some(value) = given_value(matches, setting, flag) {
                given.push(GivenFlag { setting, flag, value });
            }
        }
        Ok(Self(given))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        let Self(given) = Self::from_arg_matches(matches)?;
        self.0.extend(given);
        Ok(())
    }
}

/// Returns every flag of every setting. One setting can have several flags.
fn all_flags() -> impl Iterator<Item = (&'static SettingDef, &'static FlagDef)> {
    SETTINGS.iter().flat_map(|setting| setting.flags.iter().map(move |flag| (setting, flag)))
}

fn build_arg(setting: &'static SettingDef, flag: &'static FlagDef) -> Arg {
    let other_flags =
        setting.flags.iter().map(|other| other.long).filter(|&long| long != flag.long);
    let help = flag.help.unwrap_or(setting.help);
    let arg = Arg::new(flag.long)
        .long(flag.long)
        .short(flag.short)
        .aliases(flag.aliases)
        .conflicts_with_all(other_flags)
        .help_heading("Settings")
        .help(help);

    let is_switch = flag.means.is_some();
    if is_switch {
        // A flag that overrides itself may be given more than once.
        return arg.action(ArgAction::SetTrue).overrides_with(flag.long);
    }

    let arg = arg.action(ArgAction::Append).value_name(setting.placeholder);
    let arg = match flag.alone_means {
        Some(value) => arg.num_args(0..=1).default_missing_value(value),
        // Values such as `-1` and `--max-old-space-size=512` begin with a dash.
        None => arg.allow_hyphen_values(true),
    };
    match setting.default {
        Some(default) => arg.help(format!("{help} [default: {}]", default())),
        None => arg,
    }
}

/// Returns the value that `flag` gives to `setting`, or `None` if the flag was not used.
///
/// A setting that may be repeated gets a list of all values. Any other gets the last value.
fn given_value(matches: &ArgMatches, setting: &SettingDef, flag: &FlagDef) -> Option<Value> {
    if let Some(implied_value) = flag.means {
        return matches.get_flag(flag.long).then(|| implied_value.into());
    }

    let mut values = Vec::new();
    for text in matches.get_many::<String>(flag.long)? {
        if flag.splits {
            values.extend(text.split(' ').map(|part| with_unit(part, flag)));
        } else {
            values.push(with_unit(text, flag));
        }
    }
    if setting.repeats { Some(Value::Array(values)) } else { values.pop() }
}

/// Appends the flag's unit if `text` is a bare number.
fn with_unit(text: &str, flag: &FlagDef) -> Value {
    let unit = if text.parse::<f64>().is_ok() { flag.unit } else { "" };
    Value::String(format!("{text}{unit}"))
}
