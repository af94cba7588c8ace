use futures_util::future::join_all;
use tokio::time::sleep;

use super::Purpose::*;
use super::*;
use crate::values::time::{MINUTE, Timestamp};

/// Queues these writes, each taking `millis`, and returns their places in the order that they
/// went, each with its time.
async fn run_tickets(turns: &Turns, tickets: Vec<Ticket>, millis: u64) -> Vec<(usize, u128)> {
    let (began, order) = (Instant::now(), RefCell::new(Vec::new()));
    join_all(tickets.iter().enumerate().map(async |(place, ticket)| {
        let permit = turns.enter(ticket).await;
        order.borrow_mut().push((place, began.elapsed().as_millis()));
        sleep(Duration::from_millis(millis)).await;
        permit.spend();
    }))
    .await;
    order.into_inner()
}

async fn run(turns: &Turns, writes: &[Purpose]) -> Vec<(Purpose, u128)> {
    let order = run_tickets(turns, writes.iter().map(|it| Ticket::new(*it)).collect(), 100).await;
    order.into_iter().map(|(place, at)| (writes[place], at)).collect()
}

#[tokio::test(start_paused = true)]
async fn after_a_429_writes_wait_then_go_singly_by_who_is_being_hurt() {
    let turns = Turns::new(4);
    turns.pause(Duration::from_secs(1));
    let order =
        run(&turns, &[Summary, OldRedaction, Acl, Redaction, Removal, Lockdown, Reply]).await;
    let expected = [Reply, Lockdown, Removal, Redaction, Acl, OldRedaction, Summary];
    assert_eq!(order, Vec::from_iter(expected.into_iter().zip((1000..).step_by(100))));
}

#[tokio::test(start_paused = true)]
async fn among_equals_the_latest_speaker_goes_first_and_then_the_busiest_room() {
    let turns = Turns::new(4);
    turns.pause(Duration::from_secs(1));
    let heats = [(None, 1), (None, 9), (Some(Timestamp(1)), 5), (Some(Timestamp(2)), 0)];
    let tickets = heats.map(|(spoke, busyness)| {
        Ticket::ranked(Removal, Urgency::Pressing, Heat { spoke, busyness })
    });
    let order = run_tickets(&turns, tickets.into(), 100).await;
    assert_eq!(Vec::from_iter(order.iter().map(|it| it.0)), [3, 2, 1, 0]);
}

#[tokio::test(start_paused = true)]
async fn sweeps_and_summaries_take_few_of_the_places() {
    let at_once = async |width, purpose| {
        run(&Turns::new(width), &[purpose; 20]).await.iter().filter(|(_, at)| *at == 0).count()
    };
    assert_eq!([at_once(16, Acl).await, at_once(40, Acl).await, at_once(2, Acl).await], [4, 10, 2]);
    assert_eq!([at_once(16, Summary).await, at_once(16, Redaction).await], [4, 16]);
}

#[tokio::test(start_paused = true)]
async fn a_reply_does_not_wait_for_a_full_writer() {
    let turns = Turns::new(1);
    let _slow = turns.enter(&Ticket::new(Acl)).await;
    assert_eq!(run(&turns, &[Reply]).await, [(Reply, 0)]);
}

#[tokio::test(start_paused = true)]
async fn a_sweep_makes_way_for_a_removal_and_courtesies_wait_for_both() {
    let order = run(
        &Turns::new(16),
        &[vec![Reaction, Progress, OldRedaction], vec![Acl; 9], vec![Removal]].concat(),
    )
    .await;
    let at = |time| Vec::from_iter(order.iter().filter(|it| it.1 == time).map(|it| it.0));
    assert_eq!(at(0), [Removal, Acl, OldRedaction]);
    assert_eq!(at(100), [Acl; 4]);
    assert_eq!(at(200), [Acl, Acl, Acl, Acl, Reaction, Progress]);
}

#[tokio::test(start_paused = true)]
async fn hanging_rooms_hold_a_sweep_back_only_briefly() {
    let turns = Turns::new(16);
    let _hanging = join_all([Acl; 4].map(async |it| turns.enter(&Ticket::new(it)).await)).await;
    assert_eq!(run(&turns, &[Acl, Redaction]).await, [(Redaction, 0), (Acl, 3100)]);
}

#[tokio::test(start_paused = true)]
async fn nothing_starves() {
    for (busy, starved, patience) in
        [(Removal, Acl, MINUTE), (Lockdown, OldRedaction, MINUTE), (Removal, Summary, 30 * MINUTE)]
    {
        let (turns, began) = (Turns::new(1), Instant::now());
        let rush = async || loop {
            let permit = turns.enter(&Ticket::new(busy)).await;
            sleep(Duration::from_secs(1)).await;
            permit.spend();
        };
        let ticket = Ticket::new(starved);
        let limit = async {
            loop {
                turns.pause(Duration::ZERO);
                sleep(CAUTION / 2).await;
            }
        };
        tokio::select! {
            biased;
            () = limit => {}
            _ = join_all([rush(), rush(), rush()]) => {}
            _ = turns.enter(&ticket) => {}
            () = sleep(2 * patience) => {}
        }
        assert!(
            (patience..patience + Duration::from_secs(20)).contains(&began.elapsed()),
            "{starved:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn urgent_work_holds_a_sweep_back_for_a_second_at_most() {
    let turns = Turns::new(2);
    let _urgent_only = turns.urgent_only();
    let order = run(&turns, &[Acl, Acl, Acl, Removal]).await;
    let after_the_hold = |at: u128| (1000..=1000 + LOOK_AGAIN.as_millis() + 100).contains(&at);
    assert!(
        order[0] == (Removal, 0) && order[1..].iter().all(|it| after_the_hold(it.1)),
        "{order:?}"
    );
}

#[tokio::test(start_paused = true)]
async fn a_backlog_is_timed_by_the_rate_limit_and_not_by_its_first_burst() {
    let turns = Turns::new(4);
    assert_eq!(turns.time_for(10), None);
    run(&turns, &[Removal; 10]).await;
    turns.pause(Duration::from_secs(5));
    assert_eq!(turns.time_for(12), Some(MINUTE));
}
