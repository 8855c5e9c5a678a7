//! Generates a flag for each app setting, and converts the given flags back into settings.

use clap::{Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches};
use pmr_core::spec::{FlagDef, SETTINGS, SettingDef, Settings};
use pmr_core::{Error, Result};
use serde_json::Value;

/// The flags as typed. They are checked later, so that every fault is reported at once.
pub(crate) struct SettingArgs(Vec<(&'static SettingDef, &'static FlagDef, Value)>);

impl SettingArgs {
    pub(crate) fn validate(&self) -> Result<Settings> {
        let mut settings = Settings::default();
        let faults = self.0.iter().filter_map(|(setting, flag, value)| {
            Some(format!("--{}: {}", flag.long, setting.assign(&mut settings, value).err()?))
        });
        Error::all(faults.collect()).map(|()| settings)
    }
}

fn flags() -> impl Iterator<Item = (&'static SettingDef, &'static FlagDef)> {
    SETTINGS.iter().flat_map(|setting| setting.flags.iter().map(move |flag| (setting, flag)))
}

fn argument((setting, flag): (&'static SettingDef, &'static FlagDef)) -> Arg {
    let others = setting.flags.iter().map(|other| other.long).filter(|&long| long != flag.long);
    let help = flag.help.unwrap_or(setting.help);
    let arg = Arg::new(flag.long)
        .long(flag.long)
        .short(flag.short)
        .aliases(flag.aliases)
        .conflicts_with_all(others)
        .help_heading("Settings")
        .help(help);
    if flag.means.is_some() {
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

impl Args for SettingArgs {
    fn augment_args(command: Command) -> Command {
        command.args(flags().map(argument))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for SettingArgs {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let value = |setting: &SettingDef, flag: &FlagDef| match flag.means {
            Some(meaning) => matches.get_flag(flag.long).then(|| meaning.into()),
            None => {
                let unit = |text: &str| if text.parse::<f64>().is_ok() { flag.unit } else { "" };
                let mut texts = matches
                    .get_many::<String>(flag.long)?
                    .flat_map(|text| text.split(|c| c == ' ' && flag.splits))
                    .map(|text| Value::String(format!("{text}{}", unit(text))));
                if setting.repeats { Some(texts.collect()) } else { texts.next_back() }
            }
        };
        Ok(Self(flags().filter_map(|(s, flag)| Some((s, flag, value(s, flag)?))).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|given| self.0.extend(given.0))
    }
}
