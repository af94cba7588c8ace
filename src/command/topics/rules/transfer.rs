//! Moving rules in from a room, and out to a file.

use super::orders::{preview_rules, writable};
use crate::command::call::Call;
use crate::command::reply::{Outcome, done, failed};
use crate::policy::{Entity, Kind, Rule, file};
use crate::render::{self, Message, count, say};
use crate::values::event::kind;

pub(super) async fn import(mut call: Call) -> Outcome {
    let (room, list) = (call.word(), call.word());
    let (id, list, bot) = (
        call.room(&room).await?,
        writable(&call, call.list(&list).await?, Kind::Server)?,
        &call.bot,
    );
    let mut rules = Vec::new();
    for event in crate::matrix::events_in(&bot.api().state(&id).await?)
        .map_err(crate::matrix::Error::from)?
    {
        let reason = event.content.text("reason").unwrap_or_default();
        // What the bot placed comes from a list already.
        let is_from_list = event.sender == bot.me
            && [crate::room::RULE_BAN_MARK, crate::room::RETURN_BAN_MARK]
                .iter()
                .any(|mark| reason.starts_with(mark));
        if let Some(user) =
            event.member().filter(|_| event.membership().as_deref() == Some("ban") && !is_from_list)
        {
            rules.push(Rule::new(list.clone(), Entity::user(&user), &reason));
        } else if event.is_state(kind::ACL) {
            let is_own = |entry: &String| {
                !bot.world().ledgers.get(&id).is_some_and(|ledger| ledger.owned.contains(entry))
            };
            let servers = event
                .content
                .items::<String>("deny")
                .into_iter()
                .filter(is_own)
                .filter_map(|entry| Entity::parse(Kind::Server, &entry).ok());
            rules.extend(servers.map(|entity| Rule::new(list.clone(), entity, "")));
        }
    }
    rules.sort_by(|a, b| a.entity.cmp(&b.entity));
    rules.dedup_by(|a, b| a.entity == b.entity);
    rules.retain(|rule| {
        bot.world().policy.naming(&rule.entity).iter().all(|other| other.list != list)
    });
    let preview = preview_rules(&call, &list, &rules, false)?;
    let effects = Message::from(say!(
        "That is {} for {}.",
        count(rules.len(), "new rule"),
        call.show_list(&list)
    ))
    .then(render::preview(&bot.world(), &preview));
    call.for_real(effects.clone())?;
    if !call.arguments.confirmed && preview.harms_anyone() {
        return call.confirm(effects);
    }
    match bot
        .act
        .publish(&rules, |written| {
            call.working(say!("Wrote {} of {}.", written, count(rules.len(), "rule")))
        })
        .await
    {
        Ok(()) => {
            done(say!("Wrote {} to {}.", count(rules.len(), "new rule"), call.show_list(&list)))
        }
        Err((written, cause)) => Err(failed(say!(
            "Stopped after {} of {}: {}. Run it again to go on.",
            written,
            count(rules.len(), "rule"),
            cause.to_string()
        ))),
    }
}

pub(super) async fn export(mut call: Call) -> Outcome {
    let only = match call.optional() {
        Some(word) => Some(call.list(&word).await?),
        None => None,
    };
    let as_csv = call.flag("csv").is_some();
    let (text, left_out) = {
        let world = call.bot.world();
        let lists = world
            .policy
            .lists()
            .iter()
            .filter(|(id, _)| only.as_ref().is_none_or(|only| only == *id));
        let rules = lists.flat_map(|(_, list)| list.in_force()).map(|rule| &**rule);
        file::export(rules, |entity| world.is_secret(entity), as_csv)
    };
    let (name, mime) =
        if as_csv { ("rules.csv", "text/csv") } else { ("rules.json", "application/json") };
    call.working(say!("Uploading `{}`.", name));
    call.bot.desk.attach(name, mime, text.into_bytes()).await?;
    let note = (left_out > 0).then(|| {
        say!(
            "It leaves out {}, which cannot be written without showing them.",
            count(left_out, "takedown glob")
        )
    });
    done(
        say!("Attached `{}`. Add it to `policy_files` to load it.", name)
            .then(note.unwrap_or_default()),
    )
}
