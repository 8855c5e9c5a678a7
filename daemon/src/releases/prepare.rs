//! Decides which spec and which folder a generation has, and resolves its plan. All of this blocks.

use std::path::Path;

use pmr_core::plan::{HelperRunner, Plan, RunFolder, canonical_folder};
use pmr_core::protocol::releases::GenerationOrigin;
use pmr_core::spec::Spec;
use pmr_core::store::home::Home;
use pmr_core::{Error, Result};
use pmr_engine::{ResolvePurpose, ResolveTask};

use super::copies::{CopyLease, CopyStore, entries_of};
use super::history::{GenerationHistory, HistoryEntry};
use super::origin;

/// The result of [`GenerationPreparer::prepare`].
pub(crate) struct PreparedGeneration {
    pub(crate) plan: Plan,
    /// The generation's number, unless the history raises it when `new_entry` is added.
    pub(crate) number: u32,
    /// The spec that a rollback has brought back.
    pub(crate) earlier_spec: Option<Spec>,
    /// What to add to the app's history, if the generation is new.
    pub(crate) new_entry: Option<HistoryEntry>,
    /// Keeps the generation's frozen copy, and must be held until the engine has the plan.
    pub(crate) lease: Option<CopyLease>,
}

pub(crate) struct GenerationPreparer<'a> {
    pub(crate) task: &'a ResolveTask,
    /// This is needed only for a restore and for a rollback.
    pub(crate) history: &'a GenerationHistory,
    pub(crate) home: &'a Home,
    pub(crate) runner: HelperRunner<'a>,
    pub(crate) copies: &'a CopyStore,
    pub(crate) report_progress: &'a dyn Fn(String),
}

impl GenerationPreparer<'_> {
    pub(crate) fn prepare(&self) -> Result<PreparedGeneration> {
        match self.task.purpose {
            ResolvePurpose::PreStart => {
                self.check_nothing_is_lost()?;
                self.for_pre_start()
            }
            ResolvePurpose::NewGeneration => {
                self.check_nothing_is_lost()?;
                self.for_new_generation()
            }
            ResolvePurpose::Revert => self.for_new_generation(),
            ResolvePurpose::Restore => self.for_restore(),
            ResolvePurpose::Rollback(wanted) => self.for_rollback(wanted),
        }
    }

    /// Returns the frozen copy that the app runs from.
    fn current_copy(&self) -> Option<&Path> {
        let serving = self.task.serving.as_ref().filter(|serving| serving.is_frozen())?;
        Some(&serving.plan.command.cwd)
    }

    fn check_nothing_is_lost(&self) -> Result<()> {
        let Spec { name, settings, .. } = &self.task.spec;
        if let Some(copy) = self.current_copy() {
            return self.copies.check_nothing_is_lost(copy, settings);
        }

        // A new app may have copies from before a shutdown, whose shared files it needs now. Other
        // written files must not keep it down. They stay, and pruning names them after the start.
        if self.task.serving.is_none() && settings.keep_releases() > 0 {
            for copy in self.copies.list(name).iter().rev() {
                self.copies.check_replaced(copy, Some(settings));
            }
        }
        Ok(())
    }

    fn for_pre_start(&self) -> Result<PreparedGeneration> {
        let plan = Plan::resolve(&self.task.spec.without_program(), self.home, Some(self.runner))?;
        Ok(without_new_entry(plan, self.task.next_number))
    }

    fn for_new_generation(&self) -> Result<PreparedGeneration> {
        let spec = &self.task.spec;
        let lease = (spec.settings.keep_releases() > 0).then(|| self.make_copy()).transpose()?;
        let mut plan = match &lease {
            Some(lease) => self.resolve_in_copy(lease.folder(), spec)?,
            None => Plan::resolve(spec, self.home, Some(self.runner))?,
        };
        plan.notices.extend(self.unshared_notice().filter(|_| lease.is_some()));
        let origin = self.origin_of(spec, &plan);
        Ok(PreparedGeneration { lease, ..self.with_new_entry(plan, origin, None) })
    }

    /// Names the entries that have left `shared`, which is easy to do by mistake with a flag.
    fn unshared_notice(&self) -> Option<String> {
        let before = entries_of(self.task.serving.as_ref()?.spec.settings.shared.as_ref());
        let now = entries_of(self.task.spec.settings.shared.as_ref());
        let removed: Vec<&str> =
            before.iter().filter(|entry| !now.contains(entry)).map(String::as_str).collect();
        (!removed.is_empty())
            .then(|| format!("no longer shared, and so copied from now on: {}", removed.join(", ")))
    }

    fn make_copy(&self) -> Result<CopyLease> {
        let spec = &self.task.spec;
        // This finds most errors before the slow copy. `env_command` must run only once, so it is
        // skipped here, and the program may then be missing from `PATH`.
        let plan = match Plan::resolve(spec, self.home, None) {
            Err(_) if spec.settings.env_command.is_some() => {
                Plan::resolve(&spec.without_program(), self.home, None)?
            }
            result => result?,
        };
        self.copies.create(spec, &plan, self.current_copy(), self.report_progress)
    }

    /// Starts the last generation that passed, under its old number if nothing has changed since.
    fn for_restore(&self) -> Result<PreparedGeneration> {
        let spec = &self.task.spec;
        if spec.settings.keep_releases() > 0 {
            return self.for_frozen_restore();
        }
        let Some(last) = self.history.generation_for_boot(spec) else {
            return self.for_new_generation();
        };

        let plan = if self.leads_to_abandoned_release(last) {
            self.resolve_in_folder_of(last, spec)?
        } else {
            Plan::resolve(spec, self.home, Some(self.runner))?
        };
        let origin = self.origin_of(spec, &plan);
        let is_same_release = origin.folder == last.origin.folder
            && origin.commit == last.origin.commit
            && origin.version == last.origin.version;
        if !is_same_release {
            return Ok(self.with_new_entry(plan, origin, None));
        }
        Ok(without_new_entry(plan, last.number))
    }

    /// Starts the app from its last copy, even if the saved list has other settings than that had.
    fn for_frozen_restore(&self) -> Result<PreparedGeneration> {
        let spec = &self.task.spec;
        let last =
            self.history.last_good().filter(|last| last.spec.settings.cwd == spec.settings.cwd);
        let Some((last, copy)) = last.and_then(|last| Some((last, last.frozen_copy()?))) else {
            return self.for_new_generation();
        };

        let lease = Some(self.copies.lease(copy));
        let is_same_generation = self.history.generation_for_boot(spec).is_some();
        let plan = match self.resolve_in_copy(copy, spec) {
            Ok(plan) => plan,
            Err(error) if is_same_generation && copy.is_dir() => return Err(error),
            Err(error) => {
                (self.report_progress)(format!(
                    "its last frozen copy is not used: {}",
                    error.cause
                ));
                return self.for_new_generation();
            }
        };

        let generation = if is_same_generation {
            without_new_entry(plan, last.number)
        } else {
            let commit = last.origin.commit.clone();
            let origin = GenerationOrigin { commit, ..self.origin_of(spec, &plan) };
            self.with_new_entry(plan, origin, None)
        };
        Ok(PreparedGeneration { lease, ..generation })
    }

    /// Whether the app's `cwd` is a symlink to a release that was rejected or rolled back, while the
    /// folder of the `last` generation still exists. A release that pmr has never run is started.
    fn leads_to_abandoned_release(&self, last: &HistoryEntry) -> bool {
        let cwd = Path::new(self.task.spec.settings.cwd.as_deref().unwrap_or("/"));
        let Ok(target) = canonical_folder(cwd) else { return false };
        let was_abandoned = |entry: &HistoryEntry| {
            entry.number > last.first_number() && entry.origin.folder == target
        };
        target != last.origin.folder
            && last.origin.folder.is_dir()
            && self.history.0.iter().any(was_abandoned)
    }

    fn for_rollback(&self, wanted: Option<u32>) -> Result<PreparedGeneration> {
        let current = &self.task.spec;
        let serving = self.task.serving.as_ref();
        let see_history =
            |error: Error| error.next(format!("See `pmr history {}`", current.quoted_name()));
        let target = self.history.rollback_target(wanted, serving.map(|it| it.number));
        let target = target.map_err(see_history)?;
        let lease = target.frozen_copy().map(|copy| self.copies.lease(copy));
        if !target.origin.folder.is_dir() {
            let (number, folder) = (target.number, target.origin.folder.display());
            let cause = match lease {
                Some(_) => format!(
                    "the frozen copy of generation {number} has been pruned, as keep_releases is {}",
                    current.settings.keep_releases()
                ),
                None => format!("generation {number} ran from {folder}, which is gone"),
            };
            return Err(see_history(Error::new(cause)));
        }

        let working_folder = serving.and_then(|it| it.plan.command.frozen_from.as_ref());
        if wanted.is_none() && working_folder == Some(&target.origin.folder) {
            // The working folder holds the newest code, which may be the very release to get rid of.
            let (name, number) = (current.quoted_name(), target.number);
            let cause = format!("generation {number} has no frozen copy, so its code is gone");
            return Err(Error::new(cause).next(format!(
                "To run the working folder with its settings, use `pmr rollback {name} {number}`"
            )));
        }

        let spec = self.spec_for_rollback(target);
        let mut plan = self.resolve_in_folder_of(target, &spec)?;
        let mut origin = self.origin_of(&spec, &plan);
        origin.rollback_to = Some(target.first_number());
        if lease.is_some() {
            // The working folder has moved on since the copy was made.
            origin.commit.clone_from(&target.origin.commit);
        }

        let is_same_folder =
            serving.is_some_and(|it| it.plan.command.working_folder() == plan.command.cwd);
        plan.notices.extend(rollback_notices(target, &origin, is_same_folder));
        plan.notices.extend(unmoved_symlink_notice(&spec, &plan));
        Ok(PreparedGeneration { lease, ..self.with_new_entry(plan, origin, Some(spec)) })
    }

    /// Returns the earlier spec under the app's present name. If the app was scaled since its last
    /// reload, it keeps that size, because the load has not gone back.
    fn spec_for_rollback(&self, target: &HistoryEntry) -> Spec {
        let current = &self.task.spec;
        let mut spec = Spec { name: current.name.clone(), ..target.spec.clone() };
        let serving_size = self.task.serving.as_ref().map(|it| it.spec.settings.instances);
        if serving_size.is_some_and(|size| size != current.settings.instances) {
            spec.settings.instances = current.settings.instances;
            spec.settings.exec_mode = current.settings.exec_mode;
        }
        // Data that has moved to the working folder must stay there in later copies.
        if current.settings.shared.is_some() {
            spec.settings.shared.clone_from(&current.settings.shared);
        }
        spec
    }

    /// Resolves `spec` to run from the folder that an earlier generation ran from.
    fn resolve_in_folder_of(&self, entry: &HistoryEntry, spec: &Spec) -> Result<Plan> {
        if let Some(copy) = entry.frozen_copy() {
            return self.resolve_in_copy(copy, spec);
        }
        let folder = RunFolder::EarlierRelease(&entry.origin.folder);
        Plan::resolve_in(spec, folder, self.home, Some(self.runner))
    }

    fn resolve_in_copy(&self, copy: &Path, spec: &Spec) -> Result<Plan> {
        Plan::resolve_in(spec, RunFolder::FrozenCopy(copy), self.home, Some(self.runner))
    }

    fn origin_of(&self, spec: &Spec, plan: &Plan) -> GenerationOrigin {
        origin::describe(spec, plan, self.task.serving.as_ref())
    }

    fn with_new_entry(
        &self,
        plan: Plan,
        origin: GenerationOrigin,
        earlier_spec: Option<Spec>,
    ) -> PreparedGeneration {
        let number = self.task.next_number;
        let spec = earlier_spec.clone().unwrap_or_else(|| self.task.spec.clone());
        let new_entry = Some(HistoryEntry { number, origin, spec, outcome: None });
        PreparedGeneration { plan, number, earlier_spec, new_entry, lease: None }
    }
}

fn without_new_entry(plan: Plan, number: u32) -> PreparedGeneration {
    PreparedGeneration { plan, number, earlier_spec: None, new_entry: None, lease: None }
}

/// Tells the user what a rollback to `target` brings back, and what not.
/// `now` describes its folder today.
fn rollback_notices(
    target: &HistoryEntry,
    now: &GenerationOrigin,
    is_same_folder: bool,
) -> Vec<String> {
    let number = target.number;
    let settings = &target.spec.settings;
    let mut notices = Vec::new();
    if !now.changes.is_empty() {
        notices
            .push(format!("these are as in generation {number} again: {}", now.changes.join(", ")));
    }

    let has_other_files =
        now.commit != target.origin.commit || now.version != target.origin.version;
    if settings.keep_releases() == 0 && (is_same_folder || has_other_files) {
        let mut notice = format!(
            "only the settings of generation {number} go back, not its code: the files in {} are \
             changed in place",
            now.folder.display()
        );
        if let Some(commit) = target.origin.commit.as_ref().filter(|_| has_other_files) {
            notice += &format!(". That generation ran commit {commit}");
        }
        notices.push(notice + ". With keep_releases, a rollback brings the code back too");
    }
    if settings.env_file.is_some() || settings.env_command.is_some() {
        notices.push(
            "env_file and env_command give their values of today, as the history stores none"
                .to_owned(),
        );
    }
    notices
}

/// Tells the user that a rollback has not moved a symlink such as `current`, if `spec` has one that
/// leads to another release than `plan` runs.
fn unmoved_symlink_notice(spec: &Spec, plan: &Plan) -> Option<String> {
    let cwd = spec.settings.cwd.as_deref()?;
    let target = canonical_folder(Path::new(cwd)).ok()?;
    (target != plan.command.working_folder()).then(|| {
        format!(
            "{cwd} still leads to {}, which the next reload or restart would run. Move that symlink \
             back, or use `pmr deploy ENV revert` if a deploy has made it",
            target.display()
        )
    })
}
