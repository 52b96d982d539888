//! The store against a plain list of the lines that it was given.

use std::fs;
use std::path::Path;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::*;

const ROOMY: Retention = Retention { age: Duration::from_hours(24), bytes: 64 << 20 };
const AGENTS: [&str; 3] = ["bot", "bot-2", "Émile"];

/// Returns the line. Agent number 3 is anonymous, and tool number 0 is denied.
fn push(batch: &mut Batch, agent: usize, tool: usize, began: Timestamp, micros: u64) -> String {
    let (series, caller) = match AGENTS.get(agent) {
        Some(name) => (Series::Admitted, format!(r#""agent":"{name}","sponsor":"kim""#)),
        None => (Series::Anonymous, r#""agent":null"#.to_owned()),
    };
    let outcome = if tool == 0 { "denied" } else { "allowed" };
    let action = format!(r#""route":"/","tool":"tool-{tool}","outcome":"{outcome}""#);
    let start = batch.text().len();
    batch.push(
        series,
        Measures { began, duration: Duration::from_micros(micros), bytes: micros * 7 },
        |line| line.extend(caller.bytes()),
        |line| line.extend(format!("{start:0200}").bytes()),
        |line| line.extend(action.bytes()),
    );
    String::from_utf8_lossy(&batch.text()[start..]).trim_end().to_owned()
}

fn append(writer: &mut CallWriter, agent: usize, count: usize, began: Timestamp) -> Vec<String> {
    let mut batch = Batch::default();
    let lines = (0..count).map(|_| push(&mut batch, agent, 1, began, 0)).collect();
    writer.append(&batch).unwrap();
    lines
}

fn all(store: &CallStore, filter: &Filter, order: Order, limit: usize) -> Vec<String> {
    let (mut lines, mut after) = (Vec::new(), None);
    loop {
        let page = store.page(filter, order, after, limit).unwrap();
        lines.extend(page.lines.iter().map(ToString::to_string));
        after = page.next.map(|next| next.to_string().try_into().unwrap());
        if after.is_none() {
            return lines;
        }
    }
}

fn kept(store: &CallStore) -> Vec<String> {
    all(store, &Filter::default(), Order::Oldest, MAX_PAGE)
}

fn seen(store: &CallStore, agent: &str) -> Option<Timestamp> {
    store.last_seen(&agent.parse().unwrap(), &"KIM".parse().unwrap())
}

fn open(directory: &Path, retention: Retention) -> (CallStore, CallWriter) {
    CallStore::open(directory.to_owned(), retention).unwrap()
}

fn segment_files(directory: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.extension().is_some_and(|it| it == "calls")).collect()
}

proptest! {
    #![proptest_config(Config { cases: 48, rng_seed: RngSeed::Fixed(18), failure_persistence: None, ..Config::default() })]

    #[test]
    fn pages_totals_and_followers_agree_with_a_list(
        runs in prop::collection::vec(prop::collection::vec((0..4_usize, 0..3_usize, 0..50_u64, 0..9000_u64), 0..40), 1..5),
        agent in prop::option::of(0..3_usize),
        denied in any::<bool>(),
        since in 0..30_u64,
        limit in 1..20_usize,
    ) {
        let directory = tempfile::tempdir().unwrap();
        let start = Timestamp::now() - Duration::from_hours(1);
        let filter = Filter {
            agent: agent.map(|agent| AGENTS[agent].to_uppercase().parse().unwrap()),
            outcome: denied.then_some(Outcome::Denied),
            since: Some(start + Duration::from_millis(since)),
            until: Some(start + Duration::from_millis(50)),
            ..Filter::default()
        };
        let (mut expected, mut followed, mut position) = (Vec::new(), Vec::new(), Position::default());
        // Each run is one start of the gateway, and so has segments of its own.
        for run in runs {
            let (store, mut writer) = open(directory.path(), ROOMY);
            for calls in run.chunks(7) {
                let mut batch = Batch::default();
                for &(caller, tool, began, micros) in calls {
                    let line = push(&mut batch, caller, tool, start + Duration::from_millis(began), micros);
                    let ended = began + micros / 1000;
                    if agent.is_none_or(|agent| agent == caller) && (!denied || tool == 0) && (since..=50).contains(&ended) {
                        expected.push((ended, line));
                    }
                }
                writer.append(&batch).unwrap();
                followed.extend(store.follow(&filter, &mut position).unwrap().iter().map(ToString::to_string));
            }
        }
        let (store, _) = open(directory.path(), ROOMY);
        let mut paged = all(&store, &filter, Order::Oldest, limit);
        let end_of = |line: &String| expected.iter().find(|(_, known)| known == line).map(|(ended, _)| *ended);
        prop_assert!(paged.iter().map(end_of).is_sorted());
        prop_assert!(paged.iter().rev().eq(&all(&store, &filter, Order::Newest, limit)));

        let mut lines: Vec<_> = expected.iter().map(|(_, line)| line.clone()).collect();
        for list in [&mut lines, &mut paged, &mut followed] {
            list.sort();
        }
        prop_assert_eq!(&paged, &lines);
        prop_assert_eq!(&followed, &lines);
        let totals = store.totals(&filter, 7).unwrap();
        prop_assert_eq!(totals.all.denied, lines.iter().filter(|line| line.contains("denied")).count() as u64);
        for tallies in [totals.timeline, totals.agents.into_values().collect(), totals.tools.into_values().collect()] {
            prop_assert_eq!(tallies.into_iter().map(Tally::total).sum::<u64>(), lines.len() as u64);
        }
    }

    #[test]
    fn a_damaged_byte_costs_no_panic_and_no_other_segment(at in 0..900_usize, byte in any::<u8>()) {
        let directory = tempfile::tempdir().unwrap();
        append(&mut open(directory.path(), ROOMY).1, 0, 4, Timestamp::now());
        let file = segment_files(directory.path()).remove(0);
        let sound = append(&mut open(directory.path(), ROOMY).1, 1, 1, Timestamp::now());
        let mut contents = fs::read(&file).unwrap();
        contents[at] = byte;
        fs::write(&file, contents).unwrap();
        let (store, _) = open(directory.path(), ROOMY);
        prop_assert!(kept(&store).contains(&sound[0]));
        prop_assert!(store.totals(&Filter::default(), 0).unwrap().all.total() >= 1);
    }
}

#[test]
fn a_crash_costs_only_the_call_that_it_tore() {
    let directory = tempfile::tempdir().unwrap();
    let lines = append(&mut open(directory.path(), ROOMY).1, 0, 3, Timestamp::now());
    let file = segment_files(directory.path()).remove(0);
    let contents = fs::read(&file).unwrap();
    for (length, whole) in [(contents.len() - 1, 2), (contents.len() - 300, 1), (30, 0), (3, 0)] {
        fs::write(&file, &contents[..length]).unwrap();
        let (store, _) = open(directory.path(), ROOMY);
        assert_eq!(kept(&store), lines[..whole]);
        assert_eq!(store.coverage(None).damaged_files, 0);
    }
}

#[test]
fn a_sealed_segment_that_is_cut_is_reported() {
    let directory = tempfile::tempdir().unwrap();
    let lines = append(&mut open(directory.path(), ROOMY).1, 0, 3, Timestamp::now());
    drop(open(directory.path(), ROOMY));
    let file = segment_files(directory.path()).remove(0);
    let contents = fs::read(&file).unwrap();
    fs::write(&file, &contents[..contents.len() - 1]).unwrap();
    let (store, _) = open(directory.path(), ROOMY);
    assert_eq!(kept(&store), lines[..2]);
    assert!(store.coverage(None).caveats()[0].contains("damaged"));
}

#[test]
fn the_size_is_bounded_and_anonymous_calls_displace_only_each_other() {
    let directory = tempfile::tempdir().unwrap();
    let retention = Retention { bytes: 1 << 20, ..ROOMY };
    let (store, mut writer) = open(directory.path(), retention);
    let first = append(&mut writer, 0, 1, Timestamp::now()).remove(0);
    append(&mut writer, 3, 10_000, Timestamp::now());
    assert!(kept(&store).contains(&first));

    let newest = append(&mut writer, 1, 10_000, Timestamp::now()).pop().unwrap();
    let files = segment_files(directory.path());
    let size: u64 = files.iter().map(|file| file.metadata().unwrap().len()).sum();
    assert!((retention.bytes / 2..=retention.bytes).contains(&size), "{size}");
    let lines = kept(&store);
    assert!(lines.contains(&newest) && !lines.contains(&first));
}

#[test]
fn old_calls_leave_the_disk_and_last_seen_outlasts_them() {
    let directory = tempfile::tempdir().unwrap();
    let long_ago = Timestamp::now() - ROOMY.age * 2;
    let (store, mut writer) = open(directory.path(), ROOMY);
    append(&mut writer, 0, 1, long_ago);
    assert!(kept(&store).is_empty());

    let (_, mut writer) = open(directory.path(), ROOMY);
    writer.keep_house();
    assert!(segment_files(directory.path()).is_empty());
    let now = Timestamp::now();
    append(&mut writer, 1, 1, now);
    let (store, _) = open(directory.path(), ROOMY);
    assert_eq!(AGENTS.map(|agent| seen(&store, agent)), [Some(long_ago), Some(now), None]);
}

#[test]
fn a_follower_gets_a_long_backlog_in_parts_and_each_call_once() {
    let directory = tempfile::tempdir().unwrap();
    let (store, mut writer) = open(directory.path(), ROOMY);
    append(&mut writer, 0, MAX_PAGE + 5, Timestamp::now());
    let mut position = Position::default();
    let parts = [(); 3].map(|()| store.follow(&Filter::default(), &mut position).unwrap().len());
    assert_eq!(parts, [MAX_PAGE, 5, 0]);
}

#[test]
fn a_route_is_found_by_its_path_with_or_without_its_host() {
    let call = Call { route: Some("a.example/git/mcp".to_owned()), ..Call::default() };
    let wanted = ["/git/mcp", "a.example/git/mcp", "b.example/git/mcp", "/mcp"];
    assert_eq!(wanted.map(|route| call.is_on_route(route)), [true, true, false, false]);
}

#[test]
fn a_cell_stays_text_in_a_spreadsheet() {
    for (tool, cell) in [
        ("=1+1", r#""'=1+1""#),
        (" @SUM(A1)", r#""' @SUM(A1)""#),
        ("a;=1", r#""a;'=1""#),
        ("007", r#""'007""#),
        ("3-4", r#""'3-4""#),
        ("a,\"b\"\r\n", r#""a,""b""\r\n""#),
        ("2fa", r#""2fa""#),
    ] {
        let row = csv_row(&Call { tool: Some(tool.to_owned()), ..Call::default() });
        assert!(row.contains(&format!(",{cell},")), "{row}");
    }
    assert_eq!(csv_row(&Call::default()).split(',').count(), CSV_HEADING.split(',').count());
}
