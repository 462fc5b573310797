//! Reachability in a graph, which is an object that maps each vertex to its neighbours.

use regorus::Value;
use regorus::value::{Object, Set};

use crate::call::{Call, Outcome, array, elements};
use crate::{Builtin, limits};

pub const BUILTINS: &[Builtin] = &[
    Builtin::new("graph.reachable", 2, reachable),
    Builtin::new("graph.reachable_paths", 2, reachable_paths),
];

/// Gives `None` for a vertex that is not in the graph.
fn neighbours<'a>(graph: &'a Object, vertex: &Value) -> Option<Vec<&'a Value>> {
    graph.get(vertex).map(|edges| elements(edges).unwrap_or_default())
}

fn reachable(call: &Call) -> Outcome {
    let graph = call.object(0)?;
    let mut pending = call.elements(1)?;
    let mut reached = Set::new();
    while let Some(vertex) = pending.pop() {
        if !reached.contains(vertex)
            && let Some(neighbours) = neighbours(graph, vertex)
        {
            reached.insert(vertex.clone());
            pending.extend(neighbours);
        }
    }
    Ok(reached.into())
}

fn reachable_paths(call: &Call) -> Outcome {
    let graph = call.object(0)?;
    let roots = call.elements(1)?.into_iter().filter(|root| graph.contains_key(root));
    let mut pending: Vec<Vec<&Value>> = roots.map(|root| vec![root]).collect();
    let mut paths = Set::new();
    let mut copied_vertices = 0;
    while let Some(path) = pending.pop() {
        let next = path.last().and_then(|last| neighbours(graph, last)).unwrap_or_default();
        let mut ends_here = next.is_empty();
        for vertex in next {
            // OPA does not look for a cycle at the first step, so a root's edge to itself is followed once.
            if !graph.contains_key(vertex) || (path.len() > 1 && path.contains(&vertex)) {
                ends_here = true;
                continue;
            }
            copied_vertices += path.len();
            limits::ELEMENTS.check(copied_vertices)?;
            pending.push([path.as_slice(), &[vertex]].concat());
        }
        if ends_here {
            paths.insert(array(path.into_iter().cloned()));
        }
    }
    Ok(paths.into())
}

#[cfg(test)]
mod tests {
    use crate::testing::*;

    #[test]
    fn a_cycle_or_an_unknown_vertex_ends_a_path() {
        let arguments = r#"{"a": ["b"], "b": ["a", "c"], "c": ["x"]}, ["a"]"#;
        gives("graph.reachable", arguments, r#"["a", "b", "c"]"#);
        gives("graph.reachable_paths", arguments, r#"[["a", "b"], ["a", "b", "c"]]"#);
    }
}
