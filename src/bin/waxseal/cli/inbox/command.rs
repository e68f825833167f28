//! Runs one `inbox` command.

use serde_json::json;
use waxseal::inbox::{Changes, Entry, Filter, Inbox, State};

use super::args::{Confirmed, InboxAction, InboxArgs, Selection};
use super::output;
use super::selection::{Selected, by_id, check_route};
use crate::cli::table;
use crate::failure::Failure;
use crate::{gateway, terminal};

#[derive(Clone, Copy, PartialEq)]
enum Change {
    Retry,
    Replay,
    Delete,
}

/// Returns whether every delivery that was named is in the inbox.
pub fn run(args: &InboxArgs) -> Result<bool, Failure> {
    let database = args.database.open()?;
    if let Some(file) = database.file.as_ref().filter(|file| !file.exists()) {
        if args.database.config.is_none() {
            return Err(format!("there is no {}", file.display()).into());
        }
        terminal::warn(&format!("there is no {} yet: the gateway makes it", file.display()));
        return Ok(matches!(
            args.action,
            InboxAction::List { .. } | InboxAction::Export { .. } | InboxAction::Aside(_)
        ));
    }
    let user =
        ["SUDO_USER", "USER", "USERNAME"].into_iter().find_map(|name| std::env::var(name).ok());
    let actor = format!("{} on the command line", user.as_deref().unwrap_or("someone"));
    gateway::runtime()?.block_on(act(&database.inbox.acting_as(&actor), &args.action, args.json))
}

async fn act(inbox: &Inbox, action: &InboxAction, as_json: bool) -> Result<bool, Failure> {
    match action {
        InboxAction::List { selection, limit } => {
            let Some(selected) = selection.resolve(inbox).await? else { return Ok(false) };
            let print = async |page: &[Entry], is_first| output::list(page, is_first, as_json);
            selected.each_page(inbox, limit.unwrap_or(u32::MAX), print).await?;
        }
        InboxAction::Export { selection, show_secrets } => {
            let Some(selected) = selection.resolve(inbox).await? else { return Ok(false) };
            let mut has_hidden = false;
            let print = async |page: &[Entry], _| {
                for entry in page {
                    // It may have been deleted meanwhile.
                    let Some(details) = inbox.show(&entry.id).await? else { continue };
                    has_hidden |= output::show(&details, *show_secrets, true)?;
                }
                Ok(())
            };
            selected.each_page(inbox, u32::MAX, print).await?;
            output::note_if_hidden(has_hidden);
        }
        InboxAction::Show { id, show_secrets } => {
            let Some((_, entries)) = by_id(inbox, &Filter::default(), id).await? else {
                return Ok(false);
            };
            let [entry] = &entries[..] else {
                return Err(format!("several deliveries have the id {id:?}, or begin so: `inbox list` gives their own").into());
            };
            let Some(details) = inbox.show(&entry.id).await? else { return Ok(false) };
            output::note_if_hidden(output::show(&details, *show_secrets, as_json)?);
        }
        InboxAction::Aside(selection) => {
            output::put_aside(&selection.put_aside(inbox).await?, as_json)?;
        }
        InboxAction::Retry(selection) => {
            return change(inbox, Change::Retry, selection, true, as_json).await;
        }
        InboxAction::Replay(Confirmed { selection, yes }) => {
            return change(inbox, Change::Replay, selection, *yes, as_json).await;
        }
        InboxAction::Delete(Confirmed { selection, yes }) => {
            return change(inbox, Change::Delete, selection, *yes, as_json).await;
        }
        InboxAction::Pause { route, .. } | InboxAction::Resume { route } => {
            let (route, is_paused) = (route.trim(), matches!(action, InboxAction::Pause { .. }));
            let is_known = check_route(inbox, route).await?;
            // The route that was meant would go on being forwarded.
            if !is_known && matches!(action, InboxAction::Pause { yes: false, .. }) {
                return Err("nothing was paused: if the name is right, add `--yes`".into());
            }
            if is_paused {
                inbox.pause(route).await?
            } else {
                inbox.resume(route).await?
            }
            let sentence =
                format!("The route {route:?} is {}.", if is_paused { "paused" } else { "resumed" });
            table::print_outcome(
                &sentence,
                json!({ "route": route, "paused": is_paused }),
                as_json,
            )?;
        }
    }
    Ok(true)
}

async fn change(
    inbox: &Inbox,
    change: Change,
    selection: &Selection,
    is_confirmed: bool,
    as_json: bool,
) -> Result<bool, Failure> {
    if selection.is_empty() {
        return Err("say which deliveries: give ids, or options such as `--state dead`".into());
    }
    let Some(mut selected) = selection.resolve(inbox).await? else { return Ok(false) };
    let put_aside =
        if change == Change::Delete { selected.put_aside(inbox).await?.len() } else { 0 };
    if !is_confirmed && !selected.is_exact {
        confirm(inbox, change, selection, &selected, put_aside).await?;
    }
    if change == Change::Delete {
        // The newest goes first, or deleting one would start the next with its ordering key.
        selected.filters.reverse();
    }
    let (mut changed, mut left) = (0, 0);
    for filter in &selected.filters {
        let changes: Changes = match change {
            Change::Retry => inbox.retry_all(filter).await?,
            Change::Replay => inbox.replay_all(filter).await?,
            Change::Delete => inbox.delete_all(filter).await?,
        };
        (changed, left) = (changed + changes.changed, left + changes.left);
        if changes.left > 0 && change != Change::Delete {
            inbox
                .list(&filter.clone().limit(10))
                .await?
                .iter()
                .for_each(|it| warn_if_left(it, change));
        }
    }
    let verb = ["Retrying", "Replaying", "Deleted"][change as usize];
    let sentence =
        format!("{verb} {}{}.", output::deliveries(changed), output::and_put_aside(put_aside));
    let mut report = json!({ "changed": changed, "left": left });
    if change == Change::Delete {
        report["put_aside"] = put_aside.into();
    }
    table::print_outcome(&sentence, report, as_json)?;
    if change == Change::Delete && left > 0 {
        return Err(format!(
            "{} being handled: delete again when that has ended",
            output::are(left)
        )
        .into());
    } else if left > 0 {
        terminal::note(&format!("{} left as before", output::are(left)));
    }
    Ok(true)
}

/// Asks before deliveries that are done are changed by a filter, or several by the start of an id,
/// and before anything that was never handled is deleted, unless `--state` has named it.
async fn confirm(
    inbox: &Inbox,
    change: Change,
    selection: &Selection,
    selected: &Selected,
    put_aside: usize,
) -> Result<(), Failure> {
    let (mut all, mut finished) = (0, 0);
    for filter in &selected.filters {
        let counts = inbox.count(filter).await?;
        (all, finished) = (all + counts.total(), finished + counts.done);
        finished += if change == Change::Delete { counts.unhandled } else { 0 };
    }
    let unfinished = all - finished;
    let loses_work = change == Change::Delete && selection.state.is_none() && unfinished > 0;
    if finished == 0 && put_aside == 0 && !loses_work && selection.ids.is_empty() {
        return Ok(());
    }
    let all = output::deliveries(all);
    let question = if change == Change::Delete {
        format!(
            "Delete {all}{}? That cannot be undone, and {} still pending or dead.",
            output::and_put_aside(put_aside),
            output::are(unfinished)
        )
    } else {
        format!("Replay {all}? {finished} of them are finished, and will be handled a second time.")
    };
    terminal::note(&format!("{question} Type `yes` to go on."));
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer)?;
    if ["y", "yes"].contains(&&*answer.trim().to_lowercase()) {
        Ok(())
    } else {
        Err("nothing was changed: `--yes` goes on without asking".into())
    }
}

/// Says why the delivery was not run, if it was not.
fn warn_if_left(
    Entry { id, state, is_overtaken, next_attempt, waits_for, .. }: &Entry,
    change: Change,
) {
    let why = match (state, waits_for) {
        (State::Pending, Some(cause)) if next_attempt.is_none() => format!("waits for {cause}"),
        _ if change == Change::Replay => return,
        (State::Done, _) => "is done: `waxseal inbox replay` runs it a second time".into(),
        (State::Unhandled, _) => "is unhandled: `waxseal inbox replay` runs it".into(),
        _ if *is_overtaken => "was overtaken by a later delivery with its ordering key: `waxseal inbox replay` forces it".into(),
        _ => return,
    };
    terminal::warn(&format!("{id} {why}"));
}
