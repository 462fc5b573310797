//! Policies with no schema, which may fail in any way.

use attrium_cedar::Cedar;
use attrium_sdk::policy::{Entity, File, Policy, Request};
use cedar_policy::{Context, PolicySet};
use fastrand::Rng;

use crate::generate::Generator;
use crate::{Variety, native, ours, uid};

fn compare(has_conveniences: bool, action_type: &'static str) {
    let mut variety = Variety::default();
    for seed in 0..500 {
        let mut generate = Generator { rng: Rng::with_seed(seed), has_conveniences, action_type };
        let mut text: String = (0..generate.rng.u8(1..4)).map(|_| generate.policy()).collect();
        // Nothing but the rules says which namespace the actions are in, so one of them must name an action.
        text += r#"permit (principal, action == Action::"unused", resource);"#;
        let text = text.replace("Action::", &format!("{action_type}::"));
        let plugin = Cedar::configure(&[File { name: "a.cedar".into(), text: text.clone() }]).unwrap();
        let policies: PolicySet = text.parse().unwrap();
        let (entities, facts) = generate.entities();

        for _ in 0..8 {
            let [subject, resource] = [(); 2].map(|()| generate.party());
            let action = generate.pick(&["view", "edit", "all"]);
            let context = generate.value("record", 2);
            let [p, a, r] = [&subject, &Entity::new(action_type, action), &resource].map(uid);
            let native_context = Context::from_json_value(generate.in_namespace(&context), None).unwrap();
            let request = cedar_policy::Request::new(p, a, r, native_context, None).unwrap();
            let expected = native(&request, &policies, &entities);

            let context = Some(generate.for_plugin(&context).to_string());
            let request = Request { context, ..Request::new(subject, action, resource) };
            assert_eq!(ours(&plugin, &request, &facts), expected, "seed {seed}: {request:?}\n{text}");
            variety.count(expected);
        }
    }
    variety.assert_has(4);
}

#[test]
fn the_plugin_decides_as_cedar_does_but_a_failed_forbid_denies() {
    compare(false, "Action");
}

#[test]
fn references_and_ids_mean_what_they_would_if_they_were_spelt_out() {
    compare(true, "Action");
}

#[test]
fn the_data_groups_actions_in_a_namespace() {
    compare(true, "App::Action");
}
