use std::collections::BTreeSet;

use rand::{Rng, SeedableRng, rngs::StdRng};
use tamarack_code::Profile;

use super::rearrange;
use crate::placement::{Site, Standing, place};

const LAPTOP: Profile = Profile::LAPTOP;

fn sites(rack_sizes: &[usize]) -> Vec<Site> {
    let site = |rack: usize, node: usize| Site {
        name: format!("r{rack}n{node}"),
        rack: format!("r{rack}"),
        weight: 1.0,
        standing: Standing::Up,
    };
    rack_sizes.iter().enumerate().flat_map(|(rack, &size)| (0..size).map(move |node| site(rack, node))).collect()
}

fn loads(groups: &[Vec<usize>], sites: &[Site]) -> Vec<usize> {
    (0..sites.len()).map(|site| groups.iter().flatten().filter(|&&it| it == site).count()).collect()
}

fn moved(before: &[Vec<usize>], after: &[Vec<usize>]) -> Vec<(usize, usize)> {
    before.concat().into_iter().zip(after.concat()).filter(|(old, new)| old != new).collect()
}

fn assert_sound(groups: &[Vec<usize>], sites: &[Site]) {
    for group in groups {
        assert_eq!(group.iter().collect::<BTreeSet<_>>().len(), LAPTOP.shards());
        let racks: Vec<BTreeSet<_>> =
            group.chunks(3).map(|share| share.iter().map(|&it| &sites[it].rack).collect()).collect();
        assert!(racks.iter().all(|share| share.len() == 1));
        assert_eq!(racks.iter().collect::<BTreeSet<_>>().len(), LAPTOP.racks());
    }
}

#[test]
fn data_slots_spread_evenly_over_the_default_cluster() {
    let sites = sites(&[3; 5]);
    let groups = place(LAPTOP, &sites).unwrap();
    let data: Vec<Vec<usize>> =
        groups.iter().map(|it| LAPTOP.data_slots().iter().map(|slot| it[slot]).collect()).collect();
    assert_eq!(loads(&data, &sites), [24; 15]);
}

#[test]
fn too_few_racks_are_refused_with_the_count() {
    let refusal = place(LAPTOP, &sites(&[3, 3, 3, 3, 2])).unwrap_err().to_string();
    assert_eq!(refusal, "profile laptop needs 5 racks of at least 3 nodes, and the cluster has 4");
}

#[test]
fn load_follows_capacity() {
    let mut sites = sites(&[6; 12]);
    sites.iter_mut().step_by(2).for_each(|site| site.weight = 2.0);
    let groups = place(LAPTOP, &sites).unwrap();
    let per_weight = groups.len() as f64 * 15.0 / sites.iter().map(|site| site.weight).sum::<f64>();
    for (site, load) in sites.iter().zip(loads(&groups, &sites)) {
        assert!((load as f64 - site.weight * per_weight).abs() <= 2.0, "{site:?} holds {load}");
    }
}

#[test]
fn growing_from_five_racks_to_seven_moves_only_what_the_new_racks_take() {
    let before = place(LAPTOP, &sites(&[3; 5])).unwrap();
    let sites = sites(&[3; 7]);
    let after = rearrange(LAPTOP, &before, &sites);
    assert!(loads(&after, &sites).iter().all(|load| (42..=43).contains(load)));
    assert!(moved(&before, &after).iter().all(|&(_, new)| new >= 15));
}

#[test]
fn a_gone_node_moves_to_a_spare_in_its_rack_or_else_stays() {
    let mut sites = sites(&[4, 3, 3, 3, 3]);
    let before = place(LAPTOP, &sites).unwrap();
    (sites[0].standing, sites[5].standing) = (Standing::Gone, Standing::Gone);
    let moved = moved(&before, &rearrange(LAPTOP, &before, &sites));
    assert_eq!(moved.len(), loads(&before, &sites)[0]);
    assert!(moved.iter().all(|&(old, new)| old == 0 && new < 4));
}

#[test]
fn random_clusters_stay_sound_empty_what_drains_and_then_rest() {
    for seed in 0..100 {
        let mut random = StdRng::seed_from_u64(seed);
        let sizes: Vec<usize> = (0..random.random_range(7..11)).map(|_| random.random_range(3..7)).collect();
        let mut sites = sites(&sizes);
        sites.iter_mut().for_each(|site| site.weight = random.random_range(1.0..4.0));
        let before = place(LAPTOP, &sites[..sizes[..6].iter().sum()]).unwrap();
        assert_sound(&before, &sites);
        let drained = random.random_range(0..18);
        sites[drained].standing = Standing::Draining;
        let after = rearrange(LAPTOP, &before, &sites);
        assert_sound(&after, &sites);
        assert_eq!(loads(&after, &sites)[drained], 0, "seed {seed}");
        assert_eq!(rearrange(LAPTOP, &after, &sites), after, "seed {seed}");
    }
}
