//! Plans a room's ACL, and which servers' members have to go.

use std::collections::BTreeSet;
use std::sync::Arc;

use ruma::OwnedUserId;

use crate::acl::{Acl, Entries, MAX_CONTENT_BYTES, Merged, merge};
use crate::plan::{Ledger, ROUNDS, World, blocklist, ruling};
use crate::policy::{Entity, Kind, Rule};
use crate::room::{Ability, Room};
use crate::settings::Subject;
use crate::values::host::Host;

/// An ACL to build on in place of the room's current one: a moderator's edit, a person's edit that
/// the bot overwrote, or the last good ACL after a redaction.
#[derive(Clone, Debug)]
pub struct Draft {
    pub acl: Arc<Acl>,
    /// A moderator has seen whom it removes.
    pub confirmed: bool,
    /// The bot's entries, if the edit changes whose they are.
    pub owned: Option<Entries>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Breakage {
    Redacted,
    NoAllow,
    ShutsOutBot,
}

impl Breakage {
    pub fn in_room(world: &World, room: &Room) -> Option<Self> {
        let event = room.acl.as_ref()?;
        match event.acl.allow().is_empty() {
            true if event.redacted => Some(Self::Redacted),
            true => Some(Self::NoAllow),
            false => (!event.acl.allows(&Host::of(&world.me))).then_some(Self::ShutsOutBot),
        }
    }
}

/// Something about a room's ACL that moderators should know.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Finding {
    Broken(Breakage),
    ModeratorShutOut(OwnedUserId),
    /// Who keeps removing the bot's entries.
    Rival(OwnedUserId),
    /// The room's own entries leave no space for the bot's.
    Full,
}

#[derive(Debug)]
pub struct ServerPlan {
    /// The ledger to keep, whether or not anything is written.
    pub ledger: Ledger,
    pub write: Option<Arc<Merged>>,
    pub bytes: usize,
    /// Entries that do not fit, and are enforced on sight.
    pub left_out: usize,
    /// How many members an earlier ACL stranded.
    pub stranded: usize,
    /// Clearing them out waits for approval.
    pub stranded_held: bool,
    pub findings: Vec<Finding>,
    /// Established members whom a list would shut out with no pass. Nothing is written meanwhile.
    pub(in crate::plan) uncharged: BTreeSet<OwnedUserId>,
}

/// Whether a member from this server calls for a new look at the room's ACL.
pub(in crate::plan) fn is_news(world: &World, room: &Room, host: &Host) -> bool {
    let known = world.ledgers.get(&room.id).is_some_and(|ledger| ledger.clearing.contains(host));
    let denied = room.current_acl().is_some_and(|acl| !acl.allows(host));
    !known && (denied || world.banning(Kind::Server, host.as_str(), &room.id).is_some())
}

/// What a room with no ACL starts from. It shuts out IP addresses, unless someone there uses one.
pub fn first_acl(world: &World, room: &Room) -> Acl {
    Acl::open(
        Host::of(&world.me).is_ip_literal()
            || room.members.present_hosts().any(Host::is_ip_literal),
    )
}

pub(in crate::plan) fn plan(world: &World, room: &Room) -> ServerPlan {
    let own = Host::of(&world.me);
    let mut ledger = ledger_for(world, room);
    let (current, draft) = (room.current_acl(), world.drafts.get(&room.id));
    let breakage = Breakage::in_room(world, room);
    let base = draft
        .map(|draft| &draft.acl)
        .or(current)
        .cloned()
        .unwrap_or_else(|| Arc::new(first_acl(world, room)));
    let base = ledger.is_strict.then(|| base.without_strays()).flatten().map_or(base, Arc::new);
    let owned = draft.and_then(|draft| draft.owned.as_ref()).unwrap_or(&ledger.owned);
    let max_bytes = ledger.max_bytes.unwrap_or(MAX_CONTENT_BYTES);
    let merged = if world.manages_acl(&room.id) {
        blocklist::merged(world, &room.id, &base, owned, max_bytes)
    } else {
        Arc::new(merge(&base, owned, &[], max_bytes))
    };

    let mut findings: Vec<Finding> = breakage.map(Finding::Broken).into_iter().collect();
    if merged.left_out > 0 && merged.owned.iter().next().is_none() {
        findings.push(Finding::Full);
    }
    let rival = ledger.rival.as_ref().filter(|rival| rival.rounds >= ROUNDS);
    findings.extend(rival.map(|rival| Finding::Rival(rival.user.clone())));
    if let (Some(acl), None) = (current, breakage) {
        let shut_out = world.moderators.iter().filter(|user| !acl.allows(&Host::of(user)));
        findings.extend(shut_out.cloned().map(Finding::ModeratorShutOut));
    }

    // The last check. An ACL that fails it would deny everyone, so it is no ground for a kick.
    let usable = merged.acl.allows(&own) && room.power.can(&world.me, Ability::Acl);
    let differs = match current {
        Some(current) => !current.means_the_same(&merged.acl),
        None => draft.is_some() || !merged.acl.deny().is_empty(),
    };
    let fits = merged.bytes <= max_bytes || current.is_some_and(|acl| merged.bytes < acl.bytes());
    let listed = listed(world, room);
    let uncharged = uncharged(world, room, &listed);
    let is_wanted = draft.is_some() || !ledger.has_given_way();
    let write = usable && differs && fits && is_wanted && uncharged.is_empty();

    let before = match draft {
        Some(draft) if !draft.confirmed => Some(&draft.acl),
        _ => current.filter(|_| breakage.is_none()),
    };
    let after = if write { Some(&merged.acl) } else { before };
    let (mut clearing, stranded) = if usable && world.kicks_in(&room.id) {
        sort_out(world, &ledger, &listed, before, after)
    } else {
        Default::default()
    };
    let count = stranded.iter().flat_map(|host| room.members.present_on(host)).count();
    let decided = world.settings.decided(&Subject::Stranded(room.id.clone()));
    let too_many = count > world.limits.max_removals;
    if decided.unwrap_or(!too_many) {
        clearing.extend(stranded);
    }
    ledger.clearing = clearing;
    if draft.is_some_and(|draft| draft.confirmed) && !differs {
        ledger.owned = merged.claimed.clone();
    }
    ServerPlan {
        ledger,
        bytes: if current.is_some() || write { merged.bytes } else { 0 },
        left_out: merged.left_out,
        write: write.then_some(merged),
        stranded: count,
        stranded_held: too_many && decided.is_none(),
        findings,
        uncharged,
    }
}

/// The servers with members here, each with the rules that match it, whatever the guards say.
type Listed<'a> = Vec<(&'a Host, Vec<&'a Arc<Rule>>)>;

fn listed<'a>(world: &'a World, room: &'a Room) -> Listed<'a> {
    let hosts = room.members.present_hosts();
    hosts.map(|host| (host, world.rules_for(Kind::Server, host.as_str(), &room.id))).collect()
}

fn uncharged(world: &World, room: &Room, listed: &Listed) -> BTreeSet<OwnedUserId> {
    let is_foreign =
        |rule: &&Arc<Rule>| world.is_foreign(rule) && world.standing(&rule.entity).applies();
    let hosts = listed.iter().filter(|(_, rules)| rules.iter().any(is_foreign));
    let members = hosts.flat_map(|(host, _)| room.members.on(host));
    let regulars = members.filter(|(_, member)| member.is_established(world.now()));
    let users = regulars.map(|(user, _)| user);
    users.filter(|user| ruling::on(world, room, user).is_uncharged(world, user)).cloned().collect()
}

/// With no ledger, the entries that a rule names are the bot's if its account sent the ACL.
fn ledger_for(world: &World, room: &Room) -> Ledger {
    let sent_it = room.acl.as_ref().is_some_and(|event| event.sender == world.me);
    let fresh = || Ledger { adopting: sent_it, ..Ledger::default() };
    let mut ledger = world.ledgers.get(&room.id).cloned().unwrap_or_else(fresh);
    if ledger.adopting {
        let named = |entry: &&Arc<str>| {
            Entity::parse(Kind::Server, entry).is_ok_and(|entity| {
                let rules = world.policy.covering(&entity);
                rules.iter().any(|rule| rule.entity == entity || rule.entity.is_hashed())
            })
        };
        let found: Entries =
            room.current_acl().iter().flat_map(|acl| acl.deny()).filter(named).cloned().collect();
        ledger.owned = ledger.owned.union(&found);
        ledger.adopting = world.is_blind(Kind::Server, &room.id);
    }
    ledger
}

/// The servers with members that this change shuts out, and those that an earlier ACL did.
fn sort_out(
    world: &World,
    ledger: &Ledger,
    listed: &Listed,
    before: Option<&Arc<Acl>>,
    after: Option<&Arc<Acl>>,
) -> (BTreeSet<Host>, BTreeSet<Host>) {
    let denies = |acl: Option<&Arc<Acl>>, host: &Host| acl.is_some_and(|acl| !acl.allows(host));
    let (mut clearing, mut stranded) = (BTreeSet::new(), BTreeSet::new());
    for &(host, ref rules) in listed {
        let banned = rules.iter().any(|rule| world.standing(&rule.entity).applies());
        if !banned && !denies(after, host) {
            continue;
        }
        let approved = rules.iter().any(|rule| {
            world.standing(&rule.entity).applies()
                && world.settings.decided(&Subject::Rule(rule.entity.clone())) == Some(true)
        });
        let in_question = || {
            rules.iter().any(|rule| world.standing(&rule.entity).is_held())
                || world.moderators.iter().any(|user| Host::of(user) == *host)
        };
        if approved || !denies(before, host) || ledger.clearing.contains(host) {
            clearing.insert(host.clone());
        } else if banned || !in_question() {
            stranded.insert(host.clone());
        }
    }
    (clearing, stranded)
}
