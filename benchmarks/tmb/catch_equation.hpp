// Baranov's equation for up to two fleets in one area, solved for x = ln F.
//
// Newton's iterations run in plain doubles, inside an atomic function, so they are not taped. One
// further, taped step from the root then carries the exact first derivatives.
#include <deque>

const double MAX_F = 5, STIFFNESS = 4;

// ln(catch requested / catch taken): zero until F passes its limit.
template <class Type>
Type shortfall_at(Type x) {
  Type excess = CppAD::CondExpGt(x, Type(log(MAX_F)), x - Type(log(MAX_F)), Type(0));
  return STIFFNESS * excess * excess;
}

struct Cell {
  int colour;
  double dead[2], landed[2];
};

// The constants of each equation, which an atomic function finds by number.
struct Constants {
  std::vector<double> landings;
  std::vector<Cell> cells;
};
std::deque<Constants> equations;

// In: the equation's number, natural mortality and q for two colours, then the exposed numbers.
// Out: x for two fleets, then the inverse of the Jacobian.
void find_root(const double* in, double* out) {
  const Constants& e = equations[int(in[0])];
  const double *natural = in + 1, *q = in + 3, *exposed = in + 5;
  const int fleets = e.landings.size();
  double x[2] = {0, 0}, available[2] = {0, 0}, share = 0;
  for (size_t i = 0; i < e.cells.size(); i++)
    for (int f = 0; f < fleets; f++) available[f] += exposed[i] * e.cells[i].landed[f];
  for (int f = 0; f < fleets; f++) share += e.landings[f] / available[f];
  double crowding = 1 + std::min(share, 2.0) * q[0] / 2 + natural[0] / 2;
  for (int f = 0; f < fleets; f++)
    x[f] = log(std::min(crowding * e.landings[f] / available[f], 2 * MAX_F));

  for (int iteration = 0; iteration < 100; iteration++) {
    double F[2] = {exp(x[0]), fleets > 1 ? exp(x[1]) : 0}, yield[2] = {0, 0}, slope[2][2] = {};
    for (size_t i = 0; i < e.cells.size(); i++) {
      const Cell& c = e.cells[i];
      double z = natural[c.colour] + q[c.colour] * (F[0] * c.dead[0] + F[1] * c.dead[1]);
      double survival = exp(-z), mean = (1 - survival) / z;
      double change = q[c.colour] * (survival - mean) / z;
      for (int f = 0; f < fleets; f++) {
        yield[f] += exposed[i] * c.landed[f] * mean;
        for (int g = 0; g < fleets; g++) slope[f][g] += exposed[i] * c.landed[f] * c.dead[g] * change;
      }
    }
    double J[2][2] = {{1, 0}, {0, 1}}, r[2] = {0, 0};
    for (int f = 0; f < fleets; f++) {
      r[f] = x[f] + log(yield[f] / e.landings[f]) + shortfall_at(x[f]);
      J[f][f] += 2 * STIFFNESS * std::max(x[f] - log(MAX_F), 0.0);
      for (int g = 0; g < fleets; g++) J[f][g] += F[g] * slope[f][g] / yield[f];
    }
    double determinant = J[0][0] * J[1][1] - J[0][1] * J[1][0];
    double inverse[4] = {J[1][1], -J[0][1], -J[1][0], J[0][0]};
    for (int k = 0; k < 4; k++) out[2 + k] = inverse[k] / determinant;
    double step[2] = {out[2] * r[0] + out[3] * r[1], out[4] * r[0] + out[5] * r[1]};
    double largest = std::max(fabs(step[0]), fabs(step[1]));
    for (int f = 0; f < 2; f++) out[f] = x[f] -= step[f] / std::max(largest, 1.0);
    if (!(largest > 1e-10)) break;
  }
}

TMB_ATOMIC_VECTOR_FUNCTION(root, 6, find_root(&tx[0], &ty[0]);
                           , for (size_t i = 0; i < px.size(); i++) px[i] = Type(0);)

template <class Type>
struct CatchEquation : Constants {
  std::vector<Type> natural, q, exposed;

  std::vector<Type> solve() {
    const size_t fleets = landings.size();
    if (fleets == 0) return {};
    equations.push_back(*this);
    CppAD::vector<Type> in(5 + exposed.size());
    in[0] = double(equations.size() - 1);
    in[1] = natural[0], in[2] = natural.back(), in[3] = q[0], in[4] = q.back();
    for (size_t i = 0; i < exposed.size(); i++) in[5 + i] = exposed[i];
    CppAD::vector<Type> found = root(in);

    Type rate[2][2], yield[2] = {0, 0}, residual[2] = {0, 0};
    for (size_t w = 0; w < q.size(); w++)
      for (size_t f = 0; f < fleets; f++) rate[w][f] = q[w] * exp(found[f]);
    for (size_t i = 0; i < cells.size(); i++) {
      const Cell& c = cells[i];
      Type minus_z = -natural[c.colour];
      for (size_t f = 0; f < fleets; f++) minus_z -= rate[c.colour][f] * c.dead[f];
      Type mean = exposed[i] * (exp(minus_z) - 1) / minus_z;
      for (size_t f = 0; f < fleets; f++) yield[f] += mean * c.landed[f];
    }
    for (size_t f = 0; f < fleets; f++)
      residual[f] = found[f] + log(yield[f] / landings[f]) + shortfall_at(found[f]);
    std::vector<Type> x;
    for (size_t f = 0; f < fleets; f++)
      x.push_back(found[f] - found[2 + 2 * f] * residual[0] - found[3 + 2 * f] * residual[1]);
    return x;
  }
};
