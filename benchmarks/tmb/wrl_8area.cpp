// The eight-area reference assessment in TMB: a peer for timing, and an independent check.
// Data are read as doubles wherever they decide what to skip, so empty cells never reach the tape.
#include <TMB.hpp>

#include "catch_equation.hpp"

const int SEXES = 2, AGES = 3, FLEETS = 2;  // Fleets that fish: commercial, then recreational.
const double DISCARD_MORTALITY = 0.05, ROBUST = 1e-5;

template <class Type>
using Lengths = std::vector<Type>;

// Growth never shrinks an animal, so only the listed entries of a matrix are applied.
template <class Type>
void grow(Lengths<Type>& n, array<Type>& growth, int area, int sex) {
  for (int to = n.size() - 1; to >= 0; to--) {
    Type sum = 0;
    for (int from = 0; from <= to; from++)
      if (asDouble(growth(from, to, sex, area)) != 0) sum += n[from] * growth(from, to, sex, area);
    n[to] = sum;
  }
}

template <class Type>
Type normal_prior(vector<Type> x, Type mean, Type sd) {
  return ((x - mean) * (x - mean)).sum() / (2 * sd * sd);
}

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(duration);
  DATA_IVECTOR(moults);         // step
  DATA_ARRAY(landings);         // fleet, area, step, year
  DATA_ARRAY(growth);           // length, to_length, sex, area
  DATA_ARRAY(weight);           // length, sex
  DATA_ARRAY(eggs);             // length, area
  DATA_ARRAY(selectivity);      // length, sex, fleet, year
  DATA_ARRAY(legal);            // length, sex, area, step, year
  DATA_ARRAY(retained);         // area, step, year
  DATA_IARRAY(white);           // age, area, step
  DATA_ARRAY(recruit_share);    // length, sex, area
  DATA_VECTOR(over_76);
  DATA_IMATRIX(routes);         // area, to_area, step, age
  DATA_IVECTOR(creep_group);
  DATA_IVECTOR(creep_period);   // -1 before the first
  DATA_MATRIX(regions);         // 1 for the areas in each area, zone and total
  DATA_VECTOR(usual_recruits);
  DATA_IMATRIX(index_rows);     // year, step, area, fleet, sex (-1 for both), Q's group, sigma's
  DATA_VECTOR(index_value);
  DATA_VECTOR(index_cv);
  DATA_IMATRIX(length_rows);    // year, step, area, fleet, sex
  DATA_MATRIX(length_share);
  DATA_VECTOR(sample_size);
  DATA_IMATRIX(puerulus_rows);  // year, area
  DATA_VECTOR(puerulus_value);
  DATA_VECTOR(puerulus_cv);
  DATA_VECTOR(power);

  PARAMETER_VECTOR(logR);
  PARAMETER_VECTOR(eps);
  PARAMETER_MATRIX(eta);  // area, year
  PARAMETER_VECTOR(M);
  PARAMETER(white_mortality);
  PARAMETER(red_catchability);
  PARAMETER_VECTOR(movement);  // route
  PARAMETER_MATRIX(creep);     // period, group
  PARAMETER_VECTOR(F0);

  const int bins = weight.dim[0], areas = logR.size(), steps = duration.size();
  const int years = creep_period.size(), MONITORING = 2;
  std::vector<Lengths<Type>> stock(areas * SEXES * AGES, Lengths<Type>(bins, Type(0)));
  auto N = [&](int a, int s, int g) -> Lengths<Type>& { return stock[(a * SEXES + s) * AGES + g]; };
  auto q = [&](int is_white) { return is_white ? Type(1) : red_catchability; };
  auto natural = [&](int is_white, int a, int t) {
    return M(a) * duration(t) * (is_white ? white_mortality : Type(1));
  };
  auto kept = [&](int l, int s, int f, int a, int t, int y) {
    double share = f > MONITORING ? 1 : asDouble(legal(l, s, a, t, y));
    return asDouble(selectivity(l, s, f, y)) * share * (f == 0 ? asDouble(retained(a, t, y)) : 1);
  };
  auto dead = [&](int l, int s, int f, int a, int t, int y) {
    double landed = kept(l, s, f, a, t, y);
    return landed + DISCARD_MORTALITY * (asDouble(selectivity(l, s, f, y)) - landed);
  };
  auto recruit = [&](int a, Type number) {
    for (int s = 0; s < SEXES; s++)
      for (int l = 0; l < bins; l++) N(a, s, 0)[l] = number * (recruit_share(l, s, a) / 2);
  };
  auto grow_and_move = [&](int t, int ages) {
    for (int a = 0; a < areas && moults(t); a++)
      for (int s = 0; s < SEXES; s++)
        for (int g = 0; g < ages; g++) grow(N(a, s, g), growth, a, s);
    for (int s = 0; s < SEXES; s++) {
      std::vector<Lengths<Type>> moving(routes.rows());
      for (int r = 0; r < routes.rows(); r++)
        if (routes(r, 2) == t)
          for (Type n : N(routes(r, 0), s, routes(r, 3))) moving[r].push_back(n * movement(r));
      for (int r = 0; r < routes.rows(); r++)
        for (size_t l = 0; l < moving[r].size(); l++) {
          N(routes(r, 0), s, routes(r, 3))[l] -= moving[r][l];
          N(routes(r, 1), s, routes(r, 3))[l] += moving[r][l];
        }
    }
  };
  auto birthday = [&]() {
    for (int a = 0; a < areas; a++)
      for (int s = 0; s < SEXES; s++) {
        for (int l = 0; l < bins; l++) N(a, s, 2)[l] += N(a, s, 1)[l];
        N(a, s, 1) = N(a, s, 0);
        N(a, s, 0).assign(bins, Type(0));
      }
  };

  // The equilibrium: one cohort is followed for two years, and the plus group is solved for.
  auto steady_survival = [&](int l, int s, int g, int a, int t) {
    int w = white(g, a, t);
    return exp(-natural(w, a, t) - F0(a) * duration(t) * q(w) * Type(dead(l, s, 0, a, t, 0)));
  };
  for (int round = 0; round < 2; round++) {
    for (int a = 0; a < areas; a++) recruit(a, exp(logR(a)));
    for (int t = 0; t < steps; t++) {
      for (int a = 0; a < areas; a++)
        for (int s = 0; s < SEXES; s++)
          for (int g = 0; g <= round; g++)
            for (int l = 0; l < bins; l++) N(a, s, g)[l] *= steady_survival(l, s, g, a, t);
      grow_and_move(t, round + 1);
    }
    birthday();
  }
  for (int a = 0; a < areas; a++)
    for (int s = 0; s < SEXES; s++) {
      // Length by length, since each is fed only by those below it and by itself.
      std::vector<Lengths<Type>> moulting(steps);
      for (int l = 0; l < bins; l++) {
        std::vector<Type> fed(steps, Type(0)), own(steps, Type(0));
        Type from_below = 0, stays = 1;
        for (int t = 0; t < steps; t++) {
          Type survival = steady_survival(l, s, 2, a, t);
          fed[t] = from_below *= survival;
          own[t] = stays *= survival;
          if (!moults(t)) continue;
          from_below *= growth(l, l, s, a);
          stays *= growth(l, l, s, a);
          for (int k = 0; k < l; k++) from_below += moulting[t][k] * growth(k, l, s, a);
        }
        N(a, s, 2)[l] = (N(a, s, 2)[l] + from_below) / (1 - stays);
        for (int t = 0; t < steps; t++) moulting[t].push_back(fed[t] + own[t] * N(a, s, 2)[l]);
      }
    }

  std::vector<std::vector<int>> indices_at(years * steps * areas), samples_at(indices_at);
  auto place = [&](int y, int t, int a) { return (y * steps + t) * areas + a; };
  for (int i = 0; i < index_rows.rows(); i++)
    indices_at[place(index_rows(i, 0), index_rows(i, 1), index_rows(i, 2))].push_back(i);
  for (int i = 0; i < length_rows.rows(); i++)
    samples_at[place(length_rows(i, 0), length_rows(i, 1), length_rows(i, 2))].push_back(i);

  matrix<Type> biomass(areas, years), spawn(areas, years), taken(areas, years), left(areas, years);
  matrix<Type> settled(areas, years);
  biomass.setZero(), spawn.setZero(), taken.setZero(), left.setZero();
  vector<Type> efficiency(areas), misfit(index_value.size());
  efficiency.fill(1);
  Type lengths = 0, shortfall = 0;
  auto legal_weight = [&](int a) {
    Type sum = 0;
    for (int s = 0; s < SEXES; s++)
      for (int l = 0; l < bins; l++)
        sum += (N(a, s, 0)[l] + N(a, s, 1)[l] + N(a, s, 2)[l]) * (weight(l, s) * over_76(l));
    return sum;
  };

  for (int y = 0; y < years; y++) {
    for (int a = 0; a < areas; a++) {
      settled(a, y) = exp(logR(a) + eps(y) + eta(a, y));
      recruit(a, settled(a, y));
      if (creep_period(y) >= 0) efficiency(a) *= 1 + creep(creep_period(y), creep_group(a)) / 100;
    }
    for (int t = 0; t < steps; t++) {
      for (int a = 0; a < areas; a++) {
        biomass(a, y) += legal_weight(a) / steps;
        for (int l = 0; l < bins && t == 1; l++)
          spawn(a, y) += (N(a, 0, 0)[l] + N(a, 0, 1)[l] + N(a, 0, 2)[l]) * eggs(l, a);

        // Ages of one colour share their rates, so they are pooled; `exposed` is N times q.
        int colours = 1;
        for (int g = 0; g < AGES; g++) colours = std::max(colours, 1 + white(g, a, t));
        auto cell = [&](int w, int s, int l) { return (w * SEXES + s) * bins + l; };
        std::vector<Type> exposed(colours * SEXES * bins, Type(0)), survival(exposed);
        for (int s = 0; s < SEXES; s++)
          for (int l = 0; l < bins; l++) {
            for (int g = 0; g < AGES; g++) exposed[cell(white(g, a, t), s, l)] += N(a, s, g)[l];
            exposed[cell(0, s, l)] *= red_catchability;
          }

        CatchEquation<Type> equation;
        std::vector<int> fishing;
        for (int f = 0; f < FLEETS; f++)
          if (asDouble(landings(f, a, t, y)) > 0) {
            fishing.push_back(f);
            equation.landings.push_back(asDouble(landings(f, a, t, y)));
          }
        for (int w = 0; w < colours; w++) {
          equation.natural.push_back(natural(w, a, t));
          equation.q.push_back(q(w));
          for (int s = 0; s < SEXES; s++)
            for (int l = 0; l < bins; l++) {
              Cell c{w, {0, 0}, {0, 0}};
              for (size_t k = 0; k < fishing.size(); k++) {
                c.dead[k] = dead(l, s, fishing[k], a, t, y);
                c.landed[k] = kept(l, s, fishing[k], a, t, y) * asDouble(weight(l, s));
              }
              if (c.landed[0] + c.landed[1] == 0) continue;
              equation.cells.push_back(c);
              equation.exposed.push_back(exposed[cell(w, s, l)]);
            }
        }
        std::vector<Type> log_F = equation.solve(), F;
        Type gap = 0;
        for (size_t k = 0; k < fishing.size(); k++) {
          F.push_back(exp(log_F[k]));
          Type own = shortfall_at(log_F[k]);
          gap += own;
          if (fishing[k] == 0) taken(a, y) += landings(0, a, t, y) * exp(-own);
        }
        shortfall += gap * gap / (2 * 0.05 * 0.05);

        for (int w = 0; w < colours; w++) {
          Type m = equation.natural[w], unfished = exp(-m);
          std::vector<Type> rate;
          for (Type f : F) rate.push_back(f * q(w));
          for (int s = 0; s < SEXES; s++)
            for (int l = 0; l < bins; l++) {
              Type minus_z = -m;
              bool fished = false;
              for (size_t k = 0; k < fishing.size(); k++)
                if (double d = dead(l, s, fishing[k], a, t, y)) minus_z -= rate[k] * d, fished = true;
              survival[cell(w, s, l)] = fished ? exp(minus_z) : unfished;
            }
        }

        for (int i : indices_at[place(y, t, a)]) {
          int f = index_rows(i, 3), sex = index_rows(i, 4);
          Type seen = 0;
          for (int w = 0; w < colours; w++)
            for (int s = 0; s < SEXES; s++)
              for (int l = 0; l < bins && (sex < 0 || s == sex); l++)
                if (double k = kept(l, s, f, a, t, y) * (f == 0 ? asDouble(weight(l, s)) : 1))
                  seen += exposed[cell(w, s, l)] * sqrt(survival[cell(w, s, l)]) * k;
          misfit(i) = log(index_value(i)) - log(f == 0 ? seen * efficiency(a) : seen);
        }
        for (int i : samples_at[place(y, t, a)]) {
          int f = length_rows(i, 3), s = length_rows(i, 4);
          vector<Type> seen(bins);
          for (int l = 0; l < bins; l++) {
            Type whites = colours > 1 ? exposed[cell(1, s, l)] : Type(0);
            seen(l) = (exposed[cell(0, s, l)] + whites) * Type(kept(l, s, f, a, t, y));
          }
          Type scale = 1 / seen.sum(), sum = 0, perfect = 0;
          for (int l = 0; l < bins; l++) {
            Type observed = length_share(i, l) + ROBUST;
            sum += observed * log(seen(l) * scale + ROBUST);
            perfect += observed * log(observed);
          }
          lengths -= 0.05 * sample_size(i) * (sum - perfect);
        }

        for (int s = 0; s < SEXES; s++)
          for (int g = 0; g < AGES; g++)
            for (int l = 0; l < bins; l++) N(a, s, g)[l] *= survival[cell(white(g, a, t), s, l)];
      }
      grow_and_move(t, AGES);
    }
    for (int a = 0; a < areas; a++) left(a, y) = legal_weight(a);
    birthday();
  }

  auto group_means = [](vector<Type> x, vector<Type> w, vector<int> group) {
    vector<Type> top(group.maxCoeff() + 1), bottom(top.size());
    top.setZero(), bottom.setZero();
    for (int i = 0; i < x.size(); i++) top(group(i)) += w(i) * x(i), bottom(group(i)) += w(i);
    vector<Type> means = top / bottom;
    return vector<Type>(means(group));
  };
  vector<Type> z = (misfit - group_means(misfit, 1 / (index_cv * index_cv), index_rows.col(5))) / index_cv;
  vector<Type> variance = group_means(z * z, index_cv * 0 + 1, index_rows.col(6));
  Type index = 0;
  for (int i = 0; i < z.size(); i++) {
    Type floored = CppAD::CondExpGt(variance(i), Type(1), variance(i), Type(1));
    index += (log(floored) + z(i) * z(i) / floored) / 2;
  }

  vector<Type> d = log(puerulus_value);
  for (int i = 0; i < d.size(); i++) {
    int y = puerulus_rows(i, 0) + 3, a = puerulus_rows(i, 1);
    d(i) -= (logR(a) + eps(y) + eta(a, y)) / power(a);
  }
  d = (d - group_means(d, 1 / (puerulus_cv * puerulus_cv), puerulus_rows.col(1))) / puerulus_cv;
  Type puerulus = (d * d).sum() / 2;

  Type prior = normal_prior<Type>(logR - log(usual_recruits), 0, 0.25) +
               normal_prior<Type>(eps, 0, 0.5) + normal_prior<Type>(eta.vec(), 0, 0.3) +
               normal_prior<Type>(M, 0.15, 0.02) + normal_prior<Type>(movement, 0.5, 0.15) +
               normal_prior<Type>(creep.vec(), 2, 2) + normal_prior<Type>(F0, 0.8, 0.3);

  matrix<Type> legal_biomass = regions * biomass, egg_production = regions * spawn;
  matrix<Type> recruits = regions * settled, landed = regions * taken, stayed = regions * left;
  matrix<Type> harvest_rate = landed.array() / (landed.array() + stayed.array());
  ADREPORT(legal_biomass);
  ADREPORT(egg_production);
  ADREPORT(harvest_rate);
  ADREPORT(recruits);
  return index + lengths + puerulus + prior + shortfall;
}
