use fastrand::Rng;

pub fn normal(rng: &mut Rng) -> f32 {
    (0..12).map(|_| rng.f32()).sum::<f32>() - 6.0
}

/// Vector `n` lies in cluster `n % 20`, whose centres are `spread` deviations apart in each component.
pub fn clusters(count: usize, dim: usize, spread: f32, seed: u64) -> Vec<Vec<f32>> {
    let mut rng = Rng::with_seed(0);
    let centres: Vec<Vec<f32>> =
        (0..20).map(|_| (0..dim).map(|_| spread * normal(&mut rng)).collect()).collect();
    rng.seed(seed);
    (0..count)
        .map(|n| centres[n % 20].iter().map(|centre| centre + normal(&mut rng)).collect())
        .collect()
}

pub fn clustered(count: usize, dim: usize, seed: u64) -> Vec<Vec<f32>> {
    clusters(count, dim, 1.5, seed)
}

pub fn scaled(vectors: &[Vec<f32>], mut factor: impl FnMut(usize) -> f32) -> Vec<Vec<f32>> {
    let scale = |(n, vector): (usize, &Vec<f32>)| {
        let factor = factor(n);
        vector.iter().map(|value| value * factor).collect()
    };
    vectors.iter().enumerate().map(scale).collect()
}

/// Vectors that vary in eight directions, as real ones vary in fewer than they have.
pub fn flat_cloud(count: usize, seed: u64) -> Vec<Vec<f32>> {
    let mut rng = Rng::with_seed(0);
    let axes: Vec<[f32; 8]> = (0..64).map(|_| std::array::from_fn(|_| normal(&mut rng))).collect();
    rng.seed(seed);
    let vector = |_| {
        let weights: [f32; 8] = std::array::from_fn(|_| normal(&mut rng));
        axes.iter().map(|axis| axis.iter().zip(weights).map(|(a, b)| a * b).sum()).collect()
    };
    (0..count).map(vector).collect()
}
