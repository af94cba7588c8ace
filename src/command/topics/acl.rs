//! A room's own ACL. Each edit is a draft for the planner, so lists keep applying on top.

use std::collections::BTreeSet;
use std::sync::Arc;

use ruma::{OwnedRoomId, RoomId};

use crate::acl::{Acl, Diff, Entries, MAX_CONTENT_BYTES};
use crate::command::call::{Call, switch, wrong};
use crate::command::declare::{Command, command};
use crate::command::reply::{Outcome, Refusal, done, failed};
use crate::engine::enforce::acl_log;
use crate::plan::sanction::concern;
use crate::plan::{Breakage, Concern, Draft, Focus, World, first_acl, plan};
use crate::policy::{Entity, Kind};
use crate::render::{self, Line, Message, count, guard, outcome, say};
use crate::room::Ability;
use crate::values::host::Host;
use crate::values::time::Timestamp;

pub const COMMANDS: &[Command] = &[
    command!("acl", "<room>", "Shows a room's ACL: its entries by origin, and its size.", show),
    command!(
        "acl test",
        "<server> [room]",
        "Says whether each ACL lets a server in, and by which entry.",
        super::explain::why
    ),
    command!("acl history", "<room>", "Lists a room's last 20 ACLs.", history),
    command!(
        "acl rollback",
        "<room> [number] [--preview]",
        "Undoes the last change to the room's own entries, or goes back to a number from `acl history`.",
        rollback
    ),
    command!("acl deny", "<glob> <room> [--preview]", "Adds an entry of the room's own.", deny),
    command!(
        "acl undeny",
        "<glob> <room> [--preview]",
        "Removes an entry of the room's own.",
        undeny
    ),
    command!(
        "acl adopt",
        "<room> [--preview]",
        "Hands the room's own deny entries to the bot, which lifts those that no list names.",
        adopt
    ),
    command!(
        "acl release",
        "<room> [--preview]",
        "Takes out all that the bot added, and sets `acl off` for the room.",
        release
    ),
    command!(
        "acl ip-literals",
        "<on|off> <room> [--preview]",
        "Allows or denies servers that are named by IP address.",
        ip_literals
    ),
    command!(
        "acl allow-only",
        "<room> <servers…> [--preview]",
        "Makes a room federate with these servers and the bot's own only.",
        allow_only
    ),
    command!(
        "acl local-only",
        "<room> [--preview]",
        "Makes a room federate with no other server.",
        allow_only
    ),
    command!(
        "acl open",
        "<room> [--preview]",
        "Makes a room federate with every server that is not denied.",
        open
    ),
];

/// A room's ACL as a base for an edit, with the entries in it that are the bot's.
struct Base {
    room: OwnedRoomId,
    acl: Arc<Acl>,
    owned: Entries,
}

async fn base(call: &mut Call) -> Result<Base, Refusal> {
    let word = call.word();
    let room = call.protected(&word).await?;
    call.working(say!("Waiting for an earlier change to the ACL."));
    call.turn = Some(acl_log::turn_to_edit(&call.bot.enforce, &room).await);
    let world = call.bot.world();
    let state = world
        .rooms
        .get(&room)
        .ok_or_else(|| failed(say!("The bot has just lost sight of that room.")))?;
    let acl = state.current_acl().cloned().unwrap_or_else(|| Arc::new(first_acl(&world, state)));
    let owned =
        world.ledgers.get(&room).map(|ledger| ledger.owned.within(acl.deny())).unwrap_or_default();
    Ok(Base { room, acl, owned })
}

async fn show(mut call: Call) -> Outcome {
    let word = call.word();
    let room = call.protected(&word).await?;
    let world = call.bot.world();
    let overview = world.rooms.get(&room).map(|state| {
        render::acl::overview(
            &world,
            state,
            plan(&world, state, &Focus::servers()).servers.as_ref(),
        )
    });
    done(overview.unwrap_or_default())
}

async fn history(mut call: Call) -> Outcome {
    let word = call.word();
    let room = call.protected(&word).await?;
    let (versions, world) = (acl_log::versions(&call.bot.enforce, &room), call.bot.world());
    let lines = versions.iter().enumerate().map(|(index, (version, acl))| {
        let change = match versions.get(index + 1) {
            _ if version.broken => say!("broken."),
            Some((_, before)) => outcome::diff(&world, &Diff::between(Some(before), Some(acl))),
            None => say!("the first on record, with {}.", count(acl.deny().len(), "deny entry")),
        };
        say!("`{}` {}, by {}: {}", index, version.at, version.by, change)
    });
    done(
        Message::from(say!(
            "{} of {}, newest first.",
            count(versions.len(), "ACL"),
            call.show_room(&room)
        ))
        .list(lines),
    )
}

/// Previews a draft, runs the guards, and has it written. `worry` is a concern of the command's own.
async fn edit(
    call: &Call,
    room: &RoomId,
    acl: Acl,
    owned: Option<Entries>,
    worry: Option<Line>,
) -> Outcome {
    let (bot, name) = (&call.bot, call.show_room(room));
    let refusal = {
        let world = bot.world();
        let lack =
            world.rooms.get(room).and_then(|state| state.power.check(&bot.me, Ability::Acl).err());
        match lack {
            Some(lack) => Some(render::problem::promote(&world, &[lack])),
            None if !world.manages_acl(room) => Some(say!(
                "ACLs are turned off for {}. Turn them on with `!svalinn set {} acl on`.",
                name,
                room.as_str()
            )),
            None if acl.allow().is_empty() => Some(say!(
                "That ACL would allow no server. Run `!svalinn acl open {}` first.",
                room.as_str()
            )),
            None if !acl.allows(&Host::of(&bot.me)) => {
                Some(say!("That would shut out the bot's own server, so it is refused."))
            }
            None if owned.is_none() && outgrows_the_event(&world, room, &acl) => {
                Some(say!("The room's own entries would not fit in one event. Remove some first."))
            }
            None => None,
        }
    };
    if let Some(refusal) = refusal {
        return Err(failed(refusal));
    }
    let draft = Draft { acl: Arc::new(acl), confirmed: true, owned };
    let preview = bot.preview_draft(room, draft.clone());
    let effects = render::preview(&bot.world(), &preview);
    if call.flag("preview").is_some() {
        return done(effects);
    }
    call.for_real(effects.clone())?;
    let worry =
        worry.or_else(|| guards(call, room, &draft.acl).map(|concern| guard::concern(&concern)));
    let loses_voucher = preview.rooms.values().any(|effect| effect.loses_voucher);
    if !call.arguments.confirmed && (worry.is_some() || loses_voucher) {
        return call.confirm(
            Message::from(worry.map_or_else(Line::default, |why| {
                say!("⚠️ This needs a second look, as {}.", why)
            }))
            .then(effects),
        );
    }
    write(call, room, draft).await
}

/// An edit that shrinks an oversized ACL is still let through.
fn outgrows_the_event(world: &World, room: &RoomId, acl: &Acl) -> bool {
    let owned = world.ledgers.get(room).map(|ledger| ledger.owned.clone()).unwrap_or_default();
    let current = world
        .rooms
        .get(room)
        .and_then(|state| state.current_acl())
        .map_or(0, |current| current.bytes());
    acl.without(&owned).bytes() > MAX_CONTENT_BYTES.max(current)
}

/// Looks at whom the ACL newly shuts out, whether or not they would be kicked.
fn guards(call: &Call, room: &RoomId, acl: &Acl) -> Option<Concern> {
    let world = call.bot.world();
    let state = world.rooms.get(room)?;
    // A broken ACL denies everyone, and nobody has been removed for it.
    let now = state.current_acl().filter(|_| Breakage::in_room(&world, state).is_none());
    let is_shut_out = |host: &Host| !acl.allows(host) && now.is_none_or(|now| now.allows(host));
    let members = state
        .members
        .present_hosts()
        .filter(|host| is_shut_out(host))
        .flat_map(|host| state.members.present_on(host));
    let moderators = world.moderators().iter().filter(|user| is_shut_out(&Host::of(user)));
    let targets: Vec<_> =
        moderators.chain(members).map(|user| (room.to_owned(), user.clone())).collect();
    concern(&world, &targets, Timestamp::now())
}

async fn write(call: &Call, room: &RoomId, draft: Draft) -> Outcome {
    let current =
        || call.bot.world().rooms.get(room).and_then(|state| state.current_acl().cloned());
    let (before, name) = (current(), call.show_room(room));
    call.working(say!("Changing the ACL of {}.", name));
    acl_log::apply_draft(&call.bot.enforce, room, draft)
        .await
        .map_err(|cause| failed(say!("The ACL of {} may not have changed: {}.", name, cause)))?;
    done(match Diff::between(before.as_deref(), current().as_deref()) {
        diff if diff.is_empty() => {
            say!("The ACL of {} means that already, so nothing was written.", name)
        }
        diff => say!("The ACL of {} changed: {}", name, outcome::diff(&call.bot.world(), &diff)),
    })
}

async fn rollback(mut call: Call) -> Outcome {
    let Base { room, acl, owned } = base(&mut call).await?;
    let versions = acl_log::versions(&call.bot.enforce, &room);
    let own_parts = versions.iter().map(|(version, old)| {
        let then = version.owned.and_then(|digest| call.bot.store.entries(digest));
        (version.broken, old.without(then.as_ref().unwrap_or(&owned)))
    });
    let mut own_parts: Vec<(bool, Acl)> = own_parts.collect();
    let now = acl.without(&owned);
    let chosen = match call.optional() {
        Some(word) => word.parse().ok().filter(|index| *index < own_parts.len()).ok_or_else(|| wrong(say!("`{}` is not a number from `!svalinn acl history`.", word)))?,
        None => own_parts.iter().position(|(broken, own)| !broken && !own.means_the_same(&now)).ok_or_else(|| {
            failed(say!("No earlier ACL on record differs in the room's own entries. The bot's entries follow the lists: use `unban` or `exempt` for those."))
        })?,
    };
    let own = own_parts.swap_remove(chosen).1;
    let still_owned = owned.filter(|entry| !own.lists(entry));
    edit(
        &call,
        &room,
        own.with_deny(own.deny().iter().chain(still_owned.iter()).cloned()),
        Some(still_owned),
        None,
    )
    .await
}

async fn server(call: &Call, word: &str) -> Result<Entity, Refusal> {
    let entity = call.entity(word, Some(Kind::Server)).await?;
    if entity.is_hashed() { Err(wrong(say!("An ACL cannot hold a hash."))) } else { Ok(entity) }
}

async fn deny(mut call: Call) -> Outcome {
    let word = call.word();
    let (entity, Base { room, acl, .. }) = (server(&call, &word).await?, base(&mut call).await?);
    // The ledger may claim an entry that the ACL does not hold.
    let owned =
        call.bot.world().ledgers.get(&room).map(|ledger| ledger.owned.clone()).unwrap_or_default();
    let taken_over =
        owned.contains(entity.text()).then(|| owned.filter(|entry| entry != &**entity.text()));
    let worry = entity.is_wide().then(|| guard::concern(&Concern::Wide));
    edit(
        &call,
        &room,
        acl.with_deny(acl.deny().iter().chain([entity.text()]).cloned()),
        taken_over,
        worry,
    )
    .await
}

async fn undeny(mut call: Call) -> Outcome {
    let word = call.word();
    let (mended, Base { room, acl, owned }) =
        (server(&call, &word).await.ok(), base(&mut call).await?);
    let is_it = |entry: &&Arc<str>| {
        entry.eq_ignore_ascii_case(&word)
            || mended.as_ref().is_some_and(|mended| entry.eq_ignore_ascii_case(mended.text()))
    };
    match acl.deny().iter().find(is_it) {
        None => {
            return Err(failed(say!(
                "That ACL has no entry `{}`. `!svalinn acl test` says which entry denies a server.",
                word
            )));
        }
        Some(entry) if owned.contains(entry) => {
            return Err(failed(say!(
                "That entry comes from a list. Use `!svalinn unban` or `!svalinn exempt`."
            )));
        }
        Some(_) => {}
    }
    let listed = mended.as_ref().is_some_and(|entity| {
        call.bot.world().banning(Kind::Server, entity.text(), &room).is_some()
    });
    let note = if listed {
        say!("⚠️ A list bans that server too, so it stays denied.")
    } else {
        Line::default()
    };
    let without_it = acl.with_deny(acl.deny().iter().filter(|entry| !is_it(entry)).cloned());
    Ok(edit(&call, &room, without_it, None, None).await?.and(note))
}

async fn adopt(mut call: Call) -> Outcome {
    let Base { room, acl, owned } = base(&mut call).await?;
    let all: Entries = acl.deny().iter().cloned().collect();
    let own = acl.without(&owned);
    let is_listed =
        |entry: &&Arc<str>| call.bot.world().banning(Kind::Server, entry, &room).is_some();
    let lifted = own.deny().iter().filter(|entry| !is_listed(entry)).count();
    let worry = (lifted > 0).then(|| {
        say!("no list names {} of them. `!svalinn import` makes rules of those first", lifted)
    });
    let reply = edit(&call, &room, acl.with_deny(all.iter().cloned()), Some(all), worry).await?;
    let taken = say!("The bot took over {}.", count(own.deny().len(), "entry"));
    Ok(if call.flag("preview").is_some() { reply } else { reply.and(taken) })
}

async fn release(mut call: Call) -> Outcome {
    let Base { room, acl, owned } = base(&mut call).await?;
    let (bot, own) = (&call.bot, acl.without(&owned));
    let effects = say!(
        "This would take out {}, and turn ACLs off for {}.",
        count(owned.iter().count(), "entry"),
        call.show_room(&room)
    );
    let effects = effects.then(
        Some(Diff::between(Some(&acl), Some(&own)))
            .filter(|diff| !diff.is_empty())
            .map_or_else(Line::default, |diff| outcome::diff(&bot.world(), &diff)),
    );
    if call.flag("preview").is_some() {
        return done(effects);
    }
    call.for_real(effects)?;
    if let Some(lack) = bot
        .world()
        .rooms
        .get(&room)
        .and_then(|state| state.power.check(&bot.me, Ability::Acl).err())
    {
        return Err(failed(render::problem::promote(&bot.world(), &[lack])));
    }
    if !own.allows(&Host::of(&bot.me)) {
        return Err(failed(say!(
            "That ACL shuts out the bot's own server. Run `!svalinn acl open {}` first.",
            room.as_str()
        )));
    }
    bot.settings.change(|settings| settings.room_mut(&room).acl = false).await?;
    let off = say!(
        "ACLs are now off there. `!svalinn set {} acl on` turns them on again.",
        room.as_str()
    );
    if owned.iter().next().is_none() {
        return done(say!("The bot had added nothing.").then(off));
    }
    Ok(write(&call, &room, Draft { acl, confirmed: true, owned: None }).await?.and(off))
}

async fn ip_literals(mut call: Call) -> Outcome {
    // People put the room first as often as not.
    if call.arguments.words.back().is_some_and(|last| switch(last).is_ok()) {
        call.arguments.words.rotate_right(1);
    }
    let (allowed, Base { room, acl, .. }) = (switch(&call.word())?, base(&mut call).await?);
    edit(&call, &room, acl.with_ip_literals(allowed), None, None).await
}

async fn allow_only(mut call: Call) -> Outcome {
    let Base { room, acl, .. } = base(&mut call).await?;
    let mut allow = BTreeSet::from([Host::of(&call.bot.me).text()]);
    for word in call.rest() {
        allow.insert(server(&call, &word).await?.text().clone());
    }
    edit(&call, &room, acl.with_allow(&allow), None, None).await
}

async fn open(mut call: Call) -> Outcome {
    let Base { room, acl, .. } = base(&mut call).await?;
    let own = Host::of(&call.bot.me);
    // It also mends an ACL that denies the bot's own server.
    let deny = acl
        .deny()
        .iter()
        .filter(|entry| !crate::policy::glob::matches(&entry.to_ascii_lowercase(), own.as_str()));
    edit(&call, &room, acl.with_deny(deny.cloned()).with_allow(&["*".into()].into()), None, None)
        .await
}
