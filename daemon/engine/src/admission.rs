//! Checks a client's command, and splits it into one command for each app that it targets.

use std::collections::{BTreeMap, BTreeSet};

use pmr_core::protocol::ControlCommand;
use pmr_core::spec::{CanaryOptions, MAX_APPS, Spec};
use pmr_core::{Error, Result};

use crate::commands::AppCommand;
use crate::policy::dependencies;
use crate::slot::SlotSelection;
use crate::{App, AppId, Effect, Engine, Now};

impl Engine {
    /// Returns the command for each app, or refuses the command for all of them.
    pub(crate) fn admit(
        &mut self,
        command: ControlCommand,
        now: Now,
        effects: &mut Vec<Effect>,
    ) -> Result<Vec<(AppId, AppCommand)>> {
        if self.shutting_down {
            return Err(Error::shutting_down());
        }

        match command {
            ControlCommand::Start(spec) => {
                self.admit_with_specs(vec![((*spec).clone(), AppCommand::Start(spec))], now)
            }
            ControlCommand::Apply { specs, overlap } => {
                let is_for_one_app = specs.len() == 1;
                let ids = self.ids_by_name();
                let commands = specs.into_iter().map(|spec| {
                    let is_job = |app: &App| app.stays_scheduled_job(&spec);
                    let app = ids.get(&spec.name).and_then(|id| self.apps.get(id));
                    if !is_for_one_app && app.is_some_and(is_job) {
                        return (spec.clone(), AppCommand::ApplyToJob(Box::new(spec)));
                    }
                    (spec.clone(), AppCommand::Apply { spec: Box::new(spec), overlap })
                });
                self.admit_with_specs(commands.collect(), now)
            }
            ControlCommand::Revert(specs) => {
                let reload = ControlCommand::Apply { specs, overlap: true };
                let commands = self.admit(reload, now, effects)?;
                Ok(commands.into_iter().map(|(id, it)| (id, it.into_revert())).collect())
            }
            ControlCommand::Restore(mut apps) => {
                dependencies::rerun_required_jobs(&mut apps);
                let commands = apps
                    .into_iter()
                    .map(|saved| (saved.spec.clone(), AppCommand::Restore(Box::new(saved))));
                self.admit_with_specs(commands.collect(), now)
            }
            ControlCommand::Replace { mut targets, overlap, amendment: mut patch } => {
                if let Some(new_name) = patch.settings.name.take()
                    && self.rename(&targets, &new_name, effects)?
                {
                    targets = vec![new_name];
                }
                let mut commands = self.admit_for_targets(&targets, |slots| {
                    AppCommand::Replace { slots, overlap, patch: patch.clone() }
                })?;
                for (id, command) in &mut commands {
                    if let AppCommand::Replace { slots, .. } = command
                        && let Some(app) = self.apps.get(id).filter(|app| !app.is_named(&targets))
                    {
                        *slots = app.slots_unless_scheduled_job(&patch);
                    }
                }
                Ok(commands)
            }
            ControlCommand::Canary { reload, options } => {
                check_canary_request(&reload, options)?;
                let commands = self.admit(*reload, now, effects)?;
                Ok(commands.into_iter().map(|(id, it)| (id, it.into_canary(options))).collect())
            }
            ControlCommand::Promote { targets } => {
                let mut commands = self.admit_for_targets(&targets, |_| AppCommand::Promote)?;
                self.prefer_apps_on_probation(&mut commands);
                Ok(commands)
            }
            ControlCommand::Rollback { targets, generation } => {
                let mut commands =
                    self.admit_for_targets(&targets, |_| AppCommand::Rollback(generation))?;
                if generation.is_some() && commands.len() > 1 {
                    return Err(Error::new("a generation's number belongs to one app")
                        .next("Name one app, or leave out the number"));
                }
                self.prefer_apps_on_probation(&mut commands);
                Ok(commands)
            }
            ControlCommand::Scale { target, size } => {
                self.admit_for_targets(&[target], |_| AppCommand::Scale(size))
            }
            ControlCommand::Reset { targets } => {
                self.admit_for_targets(&targets, AppCommand::Reset)
            }
            ControlCommand::Stop { targets } => self.admit_for_targets(&targets, AppCommand::Stop),
            ControlCommand::Delete { targets } => {
                self.admit_for_targets(&targets, AppCommand::Delete)
            }
        }
    }

    /// If some of the apps are on probation, drops the commands for the others. `promote all` and
    /// `rollback all` then decide on the canaries, and leave the other apps alone.
    fn prefer_apps_on_probation(&self, commands: &mut Vec<(AppId, AppCommand)>) {
        let is_on_probation =
            |(id, _): &(AppId, AppCommand)| self.apps.get(id).is_some_and(App::is_on_probation);
        if commands.iter().any(is_on_probation) {
            commands.retain(is_on_probation);
        }
    }

    /// Admits a command on apps that exist already.
    fn admit_for_targets(
        &self,
        targets: &[String],
        make_command: impl Fn(SlotSelection) -> AppCommand,
    ) -> Result<Vec<(AppId, AppCommand)>> {
        let mut commands = Vec::new();
        for (id, slots) in self.select(targets)? {
            let command = make_command(slots);
            if let Some(app) = self.apps.get(&id) {
                app.check_can_queue(&command)?;
            }
            commands.push((id, command));
        }
        Ok(commands)
    }

    /// Admits commands that bring their own specs, and adds the apps that are new.
    fn admit_with_specs(
        &mut self,
        commands: Vec<(Spec, AppCommand)>,
        now: Now,
    ) -> Result<Vec<(AppId, AppCommand)>> {
        let mut ids = self.ids_by_name();
        let former_names: BTreeSet<&str> =
            self.apps.values().filter_map(|app| app.former_name.as_deref()).collect();

        let mut new_apps = 0;
        for (spec, command) in &commands {
            spec.check()?;
            match ids.get(&spec.name).and_then(|id| self.apps.get(id)) {
                Some(app) => app.check_can_queue(command)?,
                None => {
                    if former_names.contains(spec.name.as_str()) {
                        self.check_name_is_not_reserved(&spec.name)?;
                    }
                    new_apps += 1;
                }
            }
        }
        if self.apps.len() + new_apps > MAX_APPS {
            return Err(Error::new(format!("a daemon runs at most {MAX_APPS} apps"))
                .next("Delete some, or run a second daemon with another PMR_HOME"));
        }

        // Apps are added only after all checks, so that a refused command leaves none behind.
        let mut admitted = Vec::new();
        for (spec, command) in commands {
            let id = *ids.entry(spec.name.clone()).or_insert_with(|| self.add_app(spec, now));
            admitted.push((id, command));
        }
        Ok(admitted)
    }

    /// Indexes the apps for a command with many specs, for which a search per spec would take
    /// quadratic time.
    fn ids_by_name(&self) -> BTreeMap<String, AppId> {
        self.apps.iter().map(|(&id, app)| (app.name().to_owned(), id)).collect()
    }

    fn add_app(&mut self, spec: Spec, now: Now) -> AppId {
        let id = AppId(self.ids.next_serial());
        self.apps.insert(id, App::new(spec, now));
        id
    }

    /// Returns the apps and slots that `targets` name. An empty list means all apps.
    ///
    /// As in pm2, each target is tried as a name, then as a namespace, and then as a slot's id.
    pub(crate) fn select(&self, targets: &[String]) -> Result<BTreeMap<AppId, SlotSelection>> {
        if targets.is_empty() || targets.iter().any(|target| target == "all") {
            return Ok(self.apps.keys().map(|&id| (id, SlotSelection::All)).collect());
        }

        let mut selected = BTreeMap::new();
        for target in targets {
            let mut apps = self.app_ids(|app| app.name() == target);
            if apps.is_empty() {
                apps = self.app_ids(|app| app.spec.settings.namespace() == target);
            }
            if !apps.is_empty() {
                selected.extend(apps.into_iter().map(|id| (id, SlotSelection::All)));
                continue;
            }

            let (id, slot_id) =
                self.find_slot(target).ok_or_else(|| Error::unknown_target(target))?;
            match selected.entry(id).or_insert(SlotSelection::Only(Vec::new())) {
                SlotSelection::Only(slot_ids) => slot_ids.push(slot_id),
                SlotSelection::All => {}
            }
        }
        Ok(selected)
    }

    /// Parses `target` as a slot's id. Returns the app that has the slot, and the id.
    fn find_slot(&self, target: &str) -> Option<(AppId, u32)> {
        let slot_id: u32 = target.parse().ok()?;
        let has_slot = |app: &App| app.slots.iter().any(|slot| slot.id == slot_id);
        let (&id, _) = self.apps.iter().find(|(_, app)| has_slot(app))?;
        Some((id, slot_id))
    }
}

impl App {
    /// Whether one of `targets` is the app's name or the id of one of its slots.
    fn is_named(&self, targets: &[String]) -> bool {
        let is_slot_id = |id: u32| self.slots.iter().any(|slot| slot.id == id);
        targets.iter().any(|target| target == self.name() || target.parse().is_ok_and(is_slot_id))
    }
}

fn check_canary_request(reload: &ControlCommand, options: CanaryOptions) -> Result<()> {
    if !(1..=100).contains(&options.percent) {
        return Err(Error::new(format!("a canary gets 1% to 100%, not {}%", options.percent)));
    }
    match reload {
        ControlCommand::Replace { amendment, .. } if amendment.settings.name.is_some() => {
            Err(Error::new("a canary cannot rename its app").next("Leave out --name"))
        }
        ControlCommand::Replace { overlap: true, .. }
        | ControlCommand::Apply { overlap: true, .. } => Ok(()),
        _ => Err(Error::new("only a reload can be a canary")),
    }
}
