//! Lists of neighbours: from a frame to a graph, and from a GAL file to a frame.

use std::path::Path;

use polars::prelude::{Column, DataFrame};

use crate::area::correlated::Graph;
use crate::error::{Error, Result, Warning, counted};
use crate::frame::keys::{Keyed, Keys};
use crate::frame::options::{Input, Nulls, inputs};
use crate::frame::screen::{Rule, Screen};
use crate::frame::source::{Projection, Source};
use crate::frame::table::Table;
use crate::host::Host;

/// The graph of some `areas`. `known` are all that the data have, including any that were dropped.
pub(super) fn read_graph(
    source: &dyn Source,
    areas: &Keys,
    known: &Keys,
    host: &dyn Host,
) -> Result<Graph> {
    Graph::new(read_links(source, areas, Some(known), host)?)
}

/// Each area's neighbours in order, with their weights. Without `known` areas, any others are passed over.
pub(crate) fn read_links(
    source: &dyn Source,
    areas: &Keys,
    known: Option<&Keys>,
    host: &dyn Host,
) -> Result<Vec<Vec<(usize, f64)>>> {
    let names = || areas.fields.iter().map(|field| field.name.to_string());
    let mut sides: [Vec<Input>; 2] = match areas.fields.len() {
        1 => [inputs(["area"]), inputs(["neighbor"])],
        _ => [inputs(names()), inputs(names().map(|name| name + "_right"))],
    };
    let mut weight =
        source.column_names()?.into_iter().find(|name| name == "weight").map(Input::from);
    let frame =
        Projection::new(source, "`neighbors`", sides.iter_mut().flatten().chain(&mut weight))?
            .collect()?;
    let table = Table::of_frame(&frame);
    let [from, to] = sides.map(|side| Keyed::new(&table.many(&side)?, table.height));
    let (from, to) = (from?, to?);
    let mut screen = Screen::new(&from, Nulls::Error);
    screen.keys(&to);
    let weights = screen.read_optional(&table, weight.as_ref(), Rule::NotNegative)?;
    screen.finish_in("`neighbors`")?;

    let places = |side: &Keyed| {
        let problem = "that the data lack; give each a row, with a null `y`";
        known.map(|known| side.keys.require_in(known, "`neighbors`", problem)).transpose()?;
        side.keys.positions_in(areas)
    };
    let (of_from, of_to) = (places(&from)?, places(&to)?);
    let (mut rows, mut own) = (vec![Vec::new(); areas.values.len()], Vec::new());
    for row in 0..table.height {
        let weight = weights.as_ref().map_or(1.0, |weights| weights[row]);
        match (of_from[from.codes[row] as usize], of_to[to.codes[row] as usize]) {
            _ if weight == 0.0 => {}
            (Some(area), Some(neighbour)) if area == neighbour => own.push(area),
            (Some(area), Some(neighbour)) => rows[area].push((neighbour, weight)),
            _ => {}
        }
    }
    rows.iter_mut().for_each(|row| row.sort_unstable_by_key(|link| link.0));
    let twice: Vec<_> =
        (0..rows.len()).filter(|&i| rows[i].windows(2).any(|w| w[0].0 == w[1].0)).collect();
    for (faulty, problem) in
        [(own, "as its own neighbour"), (twice, "with the same neighbour twice")]
    {
        if !faulty.is_empty() {
            let (count, labels) = (counted(faulty.len() as u64, "area"), areas.labels(&faulty));
            return Err(Error::data(
                from.keys.name(),
                format!("of `neighbors` has {count} {problem}: {labels}"),
            ));
        }
    }
    let lists = |area: usize, other| rows[area].binary_search_by_key(&other, |link| link.0).is_ok();
    if rows.iter().all(Vec::is_empty) {
        return Err(Error::Model(
            "no area has a neighbour, so there is no spatial correlation to estimate".into(),
        ));
    } else if !(0..rows.len()).any(|area| rows[area].iter().any(|link| lists(link.0, area))) {
        host.warn(&Warning::OneWayNeighbours)?;
    }
    Ok(rows)
}

/// Reads a GAL file, as GeoDa, PySAL and spdep write them, into the columns `area` and `neighbor`.
///
/// They are integers if every key is written as one with no leading zero, and otherwise text.
pub fn neighbors(path: impl AsRef<Path>) -> Result<DataFrame> {
    let path = path.as_ref();
    let invalid = |problem: String| Error::file(path, problem);
    let bytes = std::fs::read(path).map_err(|error| invalid(format!("cannot be read: {error}")))?;
    let text = String::from_utf8(bytes).map_err(|_| invalid("is not UTF-8 text".into()))?;
    let pairs =
        parse_gal(&text).map_err(|problem| invalid(format!("is no GAL file: {problem}")))?;

    let (areas, neighbours): (Vec<_>, Vec<_>) = pairs.into_iter().unzip();
    let number = |key: &&str| key.parse::<i64>().ok().filter(|number| number.to_string() == *key);
    let numbers = |keys: &[&str]| keys.iter().map(number).collect::<Option<Vec<_>>>();
    let columns = match (numbers(&areas), numbers(&neighbours)) {
        (Some(a), Some(b)) => [Column::new("area".into(), a), Column::new("neighbor".into(), b)],
        _ => [Column::new("area".into(), areas), Column::new("neighbor".into(), neighbours)],
    };
    Ok(DataFrame::new_infer_height(columns.into())?)
}

/// The header has the number of areas, alone or after a 0. Then each area has its key, the number of
/// its neighbours, and their keys.
fn parse_gal(text: &str) -> std::result::Result<Vec<(&str, &str)>, String> {
    let text = text.trim_start_matches('\u{feff}').trim_start();
    let (header, body) = text.split_once(['\n', '\r']).unwrap_or((text, ""));
    let areas = match header.split_whitespace().collect::<Vec<_>>()[..] {
        [count] | ["0", count, ..] => count.parse::<usize>().ok(),
        _ => None,
    };
    let areas = areas.ok_or("its first line does not give the number of areas")?;
    let mut lines = body
        .split(['\n', '\r'])
        .map(|line| line.split_whitespace().collect::<Vec<_>>())
        .filter(|words| !words.is_empty());
    let (mut pairs, mut seen) = (Vec::new(), 0);
    while let Some(words) = lines.next() {
        let head = if let [area, count] = words[..] {
            count.parse::<usize>().ok().map(|n| (area, n))
        } else {
            None
        };
        let (area, count) =
            head.ok_or_else(|| format!("{:?} is not a key and a count", words.join(" ")))?;
        let neighbours = if count > 0 { lines.next().unwrap_or_default() } else { vec![] };
        if neighbours.len() != count {
            return Err(format!(
                "the area {area} has {} neighbours, and not {count}",
                neighbours.len()
            ));
        }
        pairs.extend(neighbours.into_iter().map(|neighbour| (area, neighbour)));
        seen += 1;
    }
    if seen == areas { Ok(pairs) } else { Err(format!("it has {seen} areas, and not {areas}")) }
}
